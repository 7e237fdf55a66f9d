"""Feed is pushed until the cooler or the compressor limits it; which one depends on the weather."""


def steady_state(v):
    F, T, air = v["F"], v["T"], v["air"]
    return {
        "J": -F * (10 - 0.02 * (T - 60 - 0.5 * air) ** 2),
        "cooler": F * (0.6 + 0.02 * air),
        "compressor": 1.02 * F,
    }
