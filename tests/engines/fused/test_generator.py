import numpy as np
import pytest
from scipy import stats

from tests.compiler.blocks import run
from torchmlpf.compiler.cpu.block import LANES, BlockGraph
from torchmlpf.compiler.cpu.programs import build
from torchmlpf.engines.fused.kernel import generator, layout, standard


def on_words(function, words, outputs=np.uint32):
    """A function of `i32` rows, on `words`, `(rows, n)`."""
    graph, words = BlockGraph(), np.ascontiguousarray(words, np.uint32)
    values = function(*(graph.lane(0, i, "i32") for i in range(len(words))))
    out = np.empty((len(values), words.shape[1]), outputs)
    run(build(graph, {(1, i): value for i, value in enumerate(values)}), np.zeros(1), words, out)
    return out


@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [  # the known answers of the Random123 library
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, [2**32 - 1] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_known_answers(counter, key, answer):
    def philox(*words):
        wide = [word.to("i64") for word in words]
        return generator.philox(wide[:4], wide[4:])

    words = np.array([*counter, *key])[:, None].repeat(LANES, 1)
    assert (on_words(philox, words) == np.array(answer)[:, None]).all()


def test_xoshiro_gives_the_known_answers():
    graph, out = BlockGraph(), np.empty((2, 3 * LANES), np.uint32)
    words = generator.xoshiro([graph.constant(word, "i32") for word in (1, 2, 3, 4)], 2)
    run(build(graph, {(0, i): word for i, word in enumerate(words)}), np.zeros(1), out)
    first_lane = out[:, ::LANES].T.ravel()
    assert first_lane.tolist() == [5, 12295, 25178119, 27286542, 39879690, 1140358681]


def test_box_muller_is_exact_to_float32_out_to_the_last_word():
    rng = np.random.default_rng(0)
    words = rng.integers(0, 2**32, (2, 2**16)) >> np.array([[1], [0]]) * rng.integers(0, 32, 2**16)
    words[0, :4] = 0, 1, 2**32 - 1, 2**32 - 300

    def pair(radius, angle):
        return generator.normal_pair(generator.squared_radius(radius), angle)

    found = on_words(pair, words, np.float32).astype(float)
    square = -2 * np.log(((words[0] >> 1) + 0.5) / 2**31)
    angle = ((words[1] >> 16) + 0.5) * np.pi / 2**15 - np.pi / 2
    assert np.abs((found**2).sum(0) - square).max() < 1e-6 * square.max()
    away = square > 0.01  # near u = 1 the root magnifies the rounding of u
    exact = np.sqrt(square) * np.array([np.cos(angle), np.sin(angle)])
    assert np.abs(found - exact)[:, away].max() < 4e-6
    assert np.hypot(*found[:, 0]) == pytest.approx(6.66, abs=0.01)


def drawn(program, calls, size, dtype, vary=layout.DRAW):
    """`(calls, size)`, as the kernel draws them, with one word of the counter counting up."""
    scalars, out = np.zeros(layout.DATA), np.empty((calls, 4, size // 4), dtype)
    scalars[layout.KEY_LOW] = 7
    for call in range(calls):
        scalars[vary] = call
        run(program, scalars, out[call])
    return out.reshape(calls, size).astype(float)


@pytest.mark.parametrize(("real", "dtype"), [("f32", np.float32), ("f64", np.float64)])
def test_normals_have_the_right_moments_and_tails(real, dtype):
    z = drawn(standard.draw_normals(real), 4096, 2048, dtype).ravel()
    square = z * z
    for power, mean, variance in [
        (z, 0, 1),
        (square, 1, 2),
        (square * z, 0, 15),
        (square * square, 3, 96),
    ]:
        assert abs(power.mean() - mean) < 4 * np.sqrt(variance / len(z))
    for edge in (1, 2, 3, 4, 4.5):
        expected = len(z) * stats.norm.sf(edge)
        for count in ((z > edge).sum(), (z < -edge).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize(("real", "dtype"), [("f32", np.float32), ("f64", np.float64)])
def test_uniforms_are_even_and_never_at_an_end(real, dtype):
    u = drawn(standard.draw_uniforms(real), 512, 2048, dtype).ravel()
    assert stats.chisquare(np.bincount((u * 1024).astype(int))).pvalue > 1e-4
    ends = on_words(lambda word: [generator.uniform(word, real)], [[0, 2**32 - 1] * 8], dtype)
    assert 0 < ends.min() < 1e-9 and 1 - 1e-7 < ends.max() < 1


@pytest.mark.parametrize(
    "word", [layout.DRAW, layout.STREAM, layout.INTERVAL, layout.FILTER, layout.KEY_HIGH]
)
def test_no_two_places_or_counters_are_correlated(word):
    z = drawn(standard.draw_normals("f32"), 4097, 256, np.float32, word)
    for values in (z, z * z):
        # Each place of one call against every other place of it, and of the next call.
        correlations = (
            np.corrcoef(np.hstack([values[:-1], values[1:]]).T)[np.triu_indices(512, 1)] * 64
        )
        assert np.abs(correlations).max() < 5.6  # for the largest of 130,000
        assert correlations.std() == pytest.approx(1, abs=0.02)


def test_the_normal_quantile_is_exact_to_float32_in_both_tails():
    rng = np.random.default_rng(0)
    low = rng.integers(0, 2**31, 2**15) >> rng.integers(0, 32, 2**15)
    words = np.concatenate([low, 2**32 - 1 - low])
    found = on_words(lambda word: [generator.normal_quantile(word)], [words], np.float32)[0]
    assert np.abs(found - stats.norm.ppf((words + 0.5) / 2**32)).max() < 3e-6
