"""Run files of chains and networks, with arrays and with their formulas written out."""

import numpy as np

_SHORT_RUN = {"t_max": 10, "indicators": ["megno"]}


def lorenz96(size, is_written_out=False):
    model = {"sizes": {"N": size}, "variables": ["x[N]"]}
    model["flow"] = ["(x[i+1] - x[i-2])*x[i-1] - x[i] + F"]
    fixed = {"x": "F + 0.01*sin(i)"}
    if is_written_out:
        x = [f"x{i}" for i in range(size)]
        flow = [f"({x[i + 1 - size]} - {x[i - 2]})*{x[i - 1]} - {x[i]} + F" for i in range(size)]
        model = {"variables": x, "flow": flow}
        fixed = {name: f"F + 0.01*sin({i})" for i, name in enumerate(x)}
    grid = {"axes": {"F": [2, 10, 16]}, "fixed": fixed}
    return {"model": model | {"parameters": {"F": 8}}, "grid": grid, "run": dict(_SHORT_RUN)}


def fpu_chain(size, is_written_out=False):
    """The beta chain between two walls, started in its first mode."""
    model = {"sizes": {"N": size}, "coordinates": ["q[N]"], "momenta": ["p[N]"], "ends": {"q": 0}}
    model["hamiltonian"] = "sum(j, p[j]^2/2) + sum(j, -1, N - 1, bond(q[j+1] - q[j]))"
    fixed = {"q": "height*sin(pi*(i + 1)/(N + 1))", "p": 0}
    if is_written_out:
        q, p = ([f"{x}{i}" for i in range(size)] for x in "qp")
        terms = [f"{x}^2/2" for x in p] + [f"bond({b} - {a})" for a, b in zip([0, *q], [*q, 0])]
        model = {"coordinates": q, "momenta": p, "hamiltonian": " + ".join(terms)}
        fixed = {x: f"height*sin(pi*{i + 1}/{size + 1})" for i, x in enumerate(q)}
        fixed |= dict.fromkeys(p, 0)
    model |= {"define": {"bond(d)": "d^2/2 + beta*d^4/4"}, "parameters": {"beta": 1}}
    grid = {"axes": {"height": [1, 4, 16]}, "fixed": fixed}
    return {"model": model, "grid": grid, "run": dict(_SHORT_RUN)}


def random_network(size, degree, seed):
    """Its links have weights and go one way."""
    random = np.random.default_rng(seed)
    is_linked = (random.random((size, size)) < degree / size) & ~np.eye(size, dtype=bool)
    return is_linked * random.uniform(0.5, 1.5, (size, size))


def kuramoto(matrix):
    size = len(matrix)
    model = {
        "sizes": {"N": size},
        "variables": ["th[N]"],
        "flow": ["w[i] + K*sum(j, A[i, j]*sin(th[j] - th[i]))"],
        "parameters": {"K": 0.1, "w": np.linspace(-1, 1, size).tolist(), "A": matrix.tolist()},
        "periods": {"th": "2*pi"},
    }
    grid = {"axes": {"K": [0.01, 0.1, 16]}, "fixed": {"th": "2.4*i"}}
    return {"model": model, "grid": grid, "run": dict(_SHORT_RUN)}
