"""Seeded random run files at the default settings, in which nothing is wrong.

They are regular, mixed or chaotic by chance. Their grids hold starts on an axis, at rest and at the
edge of the allowed region.
"""

import numpy as np


def _numbers(random, low, high, count):
    return np.round(random.uniform(low, high, count), 3)


def _axis(random, reach, count):
    """It has a point at zero, in the middle or at one end."""
    return [0 if random.random() < 0.5 else -reach, reach, count]


def _plane(random, first, second, reach):
    columns, rows = random.choice([1, 3, 5, 9, 13], 2).tolist()
    axes = {first: _axis(random, reach, max(columns, 3))}
    return axes | {second: _axis(random, reach, rows)} if rows > 1 else axes


def _well(random):
    a, b, c = _numbers(random, 0.3, 1.5, 3)
    potential = random.choice(
        [
            f"(x^4 + y^4)/4 + {a}*(x^2 + {b}*y^2)/2 + {2 * c}*x^2*y^2",
            f"log({a / 10} + x^2 + y^2/{0.3 + b / 2})/2",
            f"(x^2 + {a}*y^2)/2 + {c / 4}*x^2*y + (x^2 + y^2)^2/20",
            f"{a}*(1 - cos(x)) + {b}*(1 - cos(y)) + {c / 5}*(x - y)^2",
        ]
    )
    model = {"hamiltonian": f"(px^2 + py^2)/2 + {potential}"}
    model |= {"coordinates": ["x", "y"], "momenta": ["px", "py"]}
    axes = _plane(random, "x", random.choice(["y", "py"]).item(), random.uniform(0.5, 2))
    fixed = {x: 0 for x in ("y", "px", "py") if x not in axes}
    return model, axes, fixed | {"px": random.choice([0, 0.4]).item()}, 600, "x"


def _driven_pendulum(random):
    a, b = _numbers(random, 0.1, 1.2, 2)
    model = {
        "hamiltonian": f"p^2/2 - cos(x) - {a / 3}*cos(x - {1 + b}*t)",
        "periods": {"x": "2*pi"},
    }
    model |= {"coordinates": ["x"], "momenta": ["p"]}
    axes = _plane(random, "x", "p", 3)
    return model, axes, {} if "p" in axes else {"p": 0}, 1000, "p"


def _open_well(random):
    a, b = _numbers(random, 0.7, 1.3, 2)
    model = {"hamiltonian": f"(px^2 + py^2 + x^2 + y^2)/2 + {a}*x^2*y - {b}*y^3/3"}
    model |= {"coordinates": ["x", "y"], "momenta": ["px", "py"]}
    model |= {"events": {"top": "y > 3", "side": "abs(x) > 3"}}
    axes = _plane(random, "y", "py", 0.4)
    fixed = {"x": 0, "px": random.uniform(0.3, 0.6)} | ({} if "py" in axes else {"py": 0})
    return model, axes, fixed, 500, "y"


def _dissipative_flow(random):
    a, b = _numbers(random, 0, 1, 2)
    flow, reach, duration = [
        (["10*(y - x)", f"x*({12 + 25 * a} - z) - y", "x*y - 8/3*z"], 10, 100),
        (["-y - z", f"x + {0.1 + b / 10}*y", f"0.2 + z*(x - {3 + 4 * a})"], 4, 800),
        ([f"sin({y}) - {0.1 + a / 5}*{x}" for x, y in ("xy", "yz", "zx")], 3, 1500),
        (["y", f"x - x^3 - {0.1 + b / 5}*y + {0.1 + a / 3}*cos(t)", "x^2 - z"], 2, 800),
    ][random.integers(4)]
    axes = _plane(random, "x", "y", reach)
    fixed = {"z": 0.5} | ({} if "y" in axes else {"y": 0.3})
    return {"flow": flow, "variables": ["x", "y", "z"]}, axes, fixed, duration, "z"


def _food_chain(random):
    a, b = _numbers(random, 0, 1, 2)
    flow = [
        f"x*(1 - x) - 5*x*y/(1 + {2 + 2 * a}*x)",
        f"5*x*y/(1 + {2 + 2 * a}*x) - 0.1*y*z/(1 + 2*y) - 0.4*y",
        f"0.1*y*z/(1 + 2*y) - {0.008 + b / 200}*z",
    ]
    axes = {"x": [0, 1, 5], "y": [0, 0.4, int(random.integers(2, 6))]}
    return {"flow": flow, "variables": ["x", "y", "z"]}, axes, {"z": 9}, 4000, "y"


def _kicked_map(random):
    a, b = _numbers(random, 0.1, 1.5, 2)
    kick = f"{random.choice([1, 1, 0.9])}*p + {1.5 * a}*sin(x) + {b / 9}*sin(2*x)"
    model = {"map": [f"x + {kick}", kick], "variables": ["x", "p"], "periods": {"x": "2*pi"}}
    axes = _plane(random, "x", "p", np.pi)
    return model, axes, {} if "p" in axes else {"p": 0}, 3000, "p"


def _quadratic_map(random):
    a, b = _numbers(random, 0, 1, 2)
    cosine, sine = np.cos(1 + a), np.sin(1 + a)
    images = [
        [f"1 - {0.9 + a / 2}*x^2 + y", f"{0.2 + b / 10}*x"],
        [f"{cosine}*x - {sine}*(y - x^2)", f"{sine}*x + {cosine}*(y - x^2)"],
    ][random.integers(2)]
    axes = _plane(random, "x", "y", 0.8)
    model = {"map": images, "variables": ["x", "y"], "escape": "abs(x) > 10"}
    return model, axes, {} if "y" in axes else {"y": 0}, 3000, "x"


_KINDS = (_well, _well, _driven_pendulum, _open_well, _dissipative_flow, _dissipative_flow)
_KINDS += (_food_chain, _kicked_map, _kicked_map, _quadratic_map)


def sound_run(seed):
    random = np.random.default_rng(seed)
    model, axes, fixed, duration, observed = _KINDS[seed % len(_KINDS)](random)
    settings = {"t_max": int(duration * random.choice([0.5, 1, 2]))}
    if indicators := random.choice(["", "", "megno", "li", "none"]).item():
        settings["indicators"] = indicators
    if random.random() < 0.5:
        settings["outputs"] = {"top": {"max": observed}, "power": {"mean": f"{observed}^2"}}
    return {"model": model, "grid": {"axes": axes, "fixed": fixed}, "run": settings}
