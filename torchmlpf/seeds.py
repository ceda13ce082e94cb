"""Splits the caller's one seed, by name, into as many streams of random numbers as a run needs."""

from __future__ import annotations

import functools
import hashlib
import threading
from typing import Any

import numpy as np
import torch

from .checks import QuietMode, whole_number

# torch's CPU generator is a Mersenne Twister. In its saved state, the twister's 624 words of 32
# bits each fill 64 bits, and follow three such slots of bookkeeping.
_TWISTER_WORDS, _FIRST_WORD = 624, 3
_GLOBAL = threading.Lock()  # This guards the library's own uses of the global generators.


class ShortSeed(int):
    """A seed of release b6f99c5, under which a stored run draws what it drew then.

    Its CPU generators took only the low 32 bits, and it drew random starts row by row.
    """


def resolve(seed: int | None) -> int:
    """Return the caller's seed, or draw one from torch's global generator."""
    if seed is None:
        with _GLOBAL:
            return int(torch.randint(2**62, (), device="cpu"))
    return whole_number("seed", seed, 0)


def derive(seed: int, *names: int | str) -> int:
    """Return a 63-bit seed that is unrelated to the one for any other seed or names."""
    digest = hashlib.blake2b(" ".join(map(str, (seed, *names))).encode(), digest_size=8).digest()
    derived = int.from_bytes(digest, "little") >> 1
    return ShortSeed(derived) if isinstance(seed, ShortSeed) else derived


def generator(seed: int, device: torch.device) -> torch.Generator | None:
    """Make a private generator. The `meta` device draws nothing, and so has none."""
    return None if device.type == "meta" else _seeded(torch.Generator(device), seed)


def borrowed(seed: int, device: torch.device) -> Redirected:
    """Give this thread's draws a private stream, as `Distribution.sample` takes no generator.

    Each device has a stream of its own, whether or not it is the run's `device`.
    """
    return Redirected(seed)


class Redirected(QuietMode):
    """This mode hands a private generator to each operation that would use a global one.

    Seeding a global generator instead would mix the draws of all threads.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.seed = seed
        self.generators: dict[torch.device, torch.Generator | None] = {}

    @property
    def has_drawn(self) -> bool:
        return bool(self.generators)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        if any(isinstance(part, torch.Generator) for part in (*args, *kwargs.values())):
            return func(*args, **kwargs)
        devices = (part.device for part in args if isinstance(part, torch.Tensor))
        device = torch.device(kwargs.get("device") or next(devices, "cpu"))
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", torch.cuda.current_device())
        if device not in self.generators:
            self.generators[device] = generator(self.seed, device)
        private, overload = self.generators[device], _with_generator(func)
        if private is None:
            return func(*args, **kwargs)
        if overload is not None:
            return overload(*args, **{**kwargs, "generator": private})
        # The few operations that take no generator get the global one, in the private one's state.
        source: Any = torch if private.device.type == "cpu" else getattr(torch, device.type)
        where = () if source is torch else (device,)
        with _GLOBAL:
            before = source.get_rng_state(*where)
            source.set_rng_state(private.get_state(), *where)
            try:
                return func(*args, **kwargs)
            finally:
                private.set_state(source.get_rng_state(*where))
                source.set_rng_state(before, *where)


@functools.cache
def _with_generator(func: Any) -> Any:
    """Return the overload of an operation that has its arguments and a generator, if any."""

    def arguments(overload: Any) -> dict[str, str]:
        return {argument.name: str(argument.type) for argument in overload._schema.arguments}

    packet, wanted = func.overloadpacket, {**arguments(func), "generator": "Optional[Generator]"}
    overloads = (getattr(packet, name) for name in packet.overloads())
    return next((overload for overload in overloads if arguments(overload) == wanted), None)


def _seeded(generator: torch.Generator, seed: int) -> torch.Generator:
    """Make the generator's stream depend on every bit of the seed.

    On the CPU, `manual_seed` keeps only the low 32 bits, so among some 65,000 derived seeds two
    would share a stream. A longer seed is therefore hashed into the twister's whole state.
    """
    generator.manual_seed(seed)
    if generator.device.type == "cpu" and seed >> 32 and not isinstance(seed, ShortSeed):
        state = generator.get_state()
        words = hashlib.shake_128(seed.to_bytes(8, "little")).digest(4 * _TWISTER_WORDS)
        slots = state.numpy().view(np.uint64)
        slots[_FIRST_WORD : _FIRST_WORD + _TWISTER_WORDS] = np.frombuffer(words, "<u4")
        generator.set_state(state)
    return generator
