"""The evaporator of Newell and Lee (1989), as changed by Kariwala, Cao and Janardhanan (2008).

Flows are in kg/min, pressures in kPa, temperatures in °C, compositions in % and duties in kW.
The separator's level is held by the product flow F2.
"""

from math import sqrt

LATENT, STEAM_LATENT, HEAT_CAPACITY = 38.5, 36.6, 0.07


def steady_state(v):
    F1, F3, P100, F200 = v["F1"], v["F3"], v["P100"], v["F200"]
    X1, T1, T200 = v["X1"], v["T1"], v["T200"]
    T100 = 0.1538 * P100 + 90
    heater, condenser = 0.16 * (F1 + F3), 0.9576 * F200 / (0.14 * F200 + 6.84)

    # The liquid boils at T2 = base + slope F4 + 0.3126 X2, with X2 = F1 X1 / (F1 − F4).
    # The heat balance is then a quadratic in the vapour flow F4.
    slope = 0.5616 / 0.507 * LATENT / condenser
    base = 0.5616 / 0.507 * (T200 - 55) + 48.43
    conductance = heater + HEAT_CAPACITY * F1
    a = LATENT + conductance * slope
    supplied = heater * T100 + HEAT_CAPACITY * F1 * T1 - conductance * base
    b, c = a * F1 + supplied, F1 * (supplied - conductance * 0.3126 * X1)
    F4 = (b - sqrt(b * b - 4 * a * c)) / (2 * a)
    if F4 <= 0:
        raise ValueError("nothing evaporates")

    F2 = F1 - F4
    X2 = F1 * X1 / F2
    T3 = T200 + LATENT * F4 / condenser
    P2 = (T3 - 55) / 0.507
    T2 = 0.5616 * P2 + 0.3126 * X2 + 48.43
    F100 = heater * (T100 - T2) / STEAM_LATENT
    T201 = T200 + LATENT * F4 / (HEAT_CAPACITY * F200)
    J = 600 * F100 + 0.6 * F200 + 1.009 * (F2 + F3) + 0.2 * F1 - 4800 * F2
    temperatures = {"T2": T2, "T3": T3, "T201": T201}
    return {"J": J, "X2": X2, "P2": P2, "F2": F2, "F5": F4, "F100": F100, **temperatures}
