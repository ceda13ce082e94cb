"""The names by which pickles refer to our classes, and to the few functions that they hold."""

# These appear in pickles without being exported. Each is found by its name, in whichever file.
PRIVATE = frozenset(
    """
    Bootstrap Clock Cloud Convergence CovariateBySeries Draw Dynamics EnsembleResult EnsembleRun
    Entry Errors Estimate Estimator Euler Fit FitCheck FitSummary Flat GuardedDynamics Guided
    Lattice Layout Level LevelLaw Masses Memory Method Milstein Noise Options Order Platen Position
    Posterior PosteriorLevel Preserved Prior Problem Profile Profiler Rates Resampler Run Rung
    Series Setup ShortSeed Side Simulation Smoothed Space Step Summary Summit Sums Tally Telescope
    Term TimeGrid Timetable Total UnbiasedResult _Adapted _Details _EntryDetails _Observed _Part
    _Samples _Source _TwoRuns _given maximal multinomial sorted_ stratified systematic
    """.split()
)

# Releases b6f99c5 and b21fefc named each class by its file. These modules, listed with any packages
# that are gone, answer for the classes that they do not hold. So does `stored` itself.
OLD_MODULES = """
    covariate data data.observations engines.limits engines.options engines.problem engines.rung
    filters.assembly filters.ensemble.track filters.ladder mcmc mcmc.posterior results sde
    sde.censored sde.dynamics sde.exact sde.levy sde.levy.jumps sde.levy.measures sde.measures
    sde.proposals sde.proposals.guided sde.schemes sde.schemes.euler sde.schemes.milstein
    sde.schemes.platen sde.step series signed stored
""".split()

# These classes of the `OLD_MODULES` have another name now.
RENAMED = {
    "engines.limits.Limits": "_Dropped",
    "filters.assembly._Cloudless": "_Details",
    "filters.assembly._Source": "_Details",
    "filters.ensemble.track.Track": "EnsembleRun",
    "sde.levy.jumps.Truncation": "_Dropped",
}
