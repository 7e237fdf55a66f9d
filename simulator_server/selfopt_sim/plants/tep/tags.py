"""What the plant publishes: measurements, valves and disturbances."""

from selfopt_sim.plant import Disturbance, Tag, price
from selfopt_sim.plants.tep.kernels.layout import USUAL_PRICES

# Description, unit, and the instrument's range.
_CONTINUOUS = (
    ("A feed", "kscmh", 0, 1.1),
    ("D feed", "kg/h", 0, 6000),
    ("E feed", "kg/h", 0, 8500),
    ("A+C feed", "kscmh", 0, 16),
    ("Recycle flow", "kscmh", 0, 60),
    ("Reactor feed", "kscmh", 0, 80),
    ("Reactor pressure", "kPa", 0, 3500),
    ("Reactor level", "%", 0, 100),
    ("Reactor temperature", "°C", 0, 200),
    ("Purge flow", "kscmh", 0, 1.2),
    ("Separator temperature", "°C", 0, 150),
    ("Separator level", "%", 0, 100),
    ("Separator pressure", "kPa", 0, 3500),
    ("Separator liquid flow", "m³/h", 0, 70),
    ("Stripper level", "%", 0, 100),
    ("Stripper pressure", "kPa", 0, 4000),
    ("Product flow", "m³/h", 0, 50),
    ("Stripper temperature", "°C", 0, 150),
    ("Stripper steam flow", "kg/h", 0, 1000),
    ("Compressor work", "kW", 0, 500),
    ("Reactor coolant outlet temperature", "°C", 0, 150),
    ("Condenser coolant outlet temperature", "°C", 0, 150),
)
_ANALYSES = tuple(
    (f"{component} in the {stream}", "mol %", 0, 100)
    for stream, components in (
        ("reactor feed", "ABCDEF"),
        ("purge", "ABCDEFGH"),
        ("product", "DEFGH"),
    )
    for component in components
)
_VALVES = (
    "D feed valve",
    "E feed valve",
    "A feed valve",
    "A+C feed valve",
    "Compressor recycle valve",
    "Purge valve",
    "Separator liquid valve",
    "Product valve",
    "Stripper steam valve",
    "Reactor coolant valve",
    "Condenser coolant valve",
    "Agitator speed",
)
_DISTURBANCES = (
    "Step: less A and more C in the A+C feed",
    "Step: more B in the A+C feed",
    "Step: warmer D feed",
    "Step: warmer reactor coolant",
    "Step: warmer condenser coolant",
    "Step: the A feed is lost",
    "Step: the A+C header loses pressure",
    "Random: composition of the A+C feed",
    "Random: D feed temperature",
    "Random: A+C feed temperature",
    "Random: reactor coolant temperature",
    "Random: condenser coolant temperature",
    "Drift: reaction kinetics",
    "Sticking: reactor coolant valve",
    "Sticking: condenser coolant valve",
    "Random: steam supply",
    "Pulses: reactor heat transfer",
    "Pulses: condenser heat transfer",
    "Sticking: recycle, separator liquid, product and steam valves",
    "Pulses: reactor outlet flow",
)
_PRICES = (
    ("PricePower", "$/kWh", "Price of compressor power"),
    *((f"Price{x}", "$/kmol", f"Value of the {x} that is lost") for x in "ACDEF"),
    ("PriceProduct", "$/kmol", "Value of the G that is lost; that of H keeps its ratio to it"),
)

PRICES = tuple(price(*text, usual) for text, usual in zip(_PRICES, USUAL_PRICES, strict=True))
XMEAS = tuple(
    Tag(f"XMEAS{n}", unit, description, float(low), float(high))
    for n, (description, unit, low, high) in enumerate(_CONTINUOUS + _ANALYSES, 1)
)
XMV = tuple(Tag(f"XMV{n}", "%", text, 0.0, 100.0) for n, text in enumerate(_VALVES, 1))
TAGS = XMEAS + XMV
TAG_NAMES = tuple(tag.name for tag in TAGS)
IDV = tuple(
    Disturbance(f"IDV{n}", "", text, 0.0, 1.0, switch=True)
    for n, text in enumerate(_DISTURBANCES, 1)
)
