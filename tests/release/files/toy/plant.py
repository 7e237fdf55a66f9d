def steady_state(v):
    u, d = v["u"], v["d"]
    return {"J": (u - d) ** 2, "y1": 3 * u + d, "y2": u, "load": u + v["e"]}
