"""Replaces functions of a Cython module, also for the other Cython modules that call them.

Those take a C pointer to each function from the module's `__pyx_capi__`, when they are imported. So
this must come before. Each new pointer is to a few lines of C that call the Python replacement.
"""

import ctypes
import re

from harness.cuda import host_build

_HEAD = """
#include <stddef.h>
#include <stdint.h>
typedef void PyObject;
PyObject* PyObject_CallFunction(PyObject*, const char*, ...);
long long PyLong_AsLongLong(PyObject*);
void Py_DecRef(PyObject*);
"""
_ON_ERROR = {"int": -1, "intptr_t": 0}
"""CuPy declares that its functions return these when they raise an error."""
_kept = []


def _python_api(name, result, *arguments):
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


def _forwarder(name, signature):
    result, listed = re.fullmatch(r"(.*?) ?\((.*)\)", signature).groups()
    types = [x for x in listed.split(", ") if x != "void" and "__pyx_" not in x]
    parameters = ", ".join(f"{kind} a{i}" for i, kind in enumerate(types)) or "void"
    codes = "".join("O" if kind == "PyObject *" else "L" for kind in types)
    values = "".join(f", {'(long long)' * (x == 'L')}a{i}" for i, x in enumerate(codes))
    call = f'PyObject_CallFunction(python_{name}, "({codes})"{values})'
    body = f"return {call};"
    if result != "PyObject *":
        body = (
            f"PyObject* found = {call}; if (!found) return {_ON_ERROR[result]};"
            "long long number = PyLong_AsLongLong(found); Py_DecRef(found); return number;"
        )
    return f"PyObject* python_{name};\n{result} c_{name}({parameters}) {{ {body} }}\n"


def replace_calls(module, replacements):
    """`replacements` has a Python function for each name. They take and give whole numbers, or
    Python objects where the original does."""
    name_of = _python_api("PyCapsule_GetName", ctypes.c_char_p, ctypes.py_object)
    point = _python_api("PyCapsule_SetPointer", ctypes.c_int, ctypes.py_object, ctypes.c_void_p)
    capsules = {name: module.__pyx_capi__[name] for name in replacements}
    code = "".join(_forwarder(name, name_of(x).decode()) for name, x in capsules.items())
    library = host_build.c_library(_HEAD + code)
    for name, function in replacements.items():
        _kept.append((library, function))
        ctypes.c_void_p.in_dll(library, f"python_{name}").value = id(function)
        point(capsules[name], ctypes.cast(library[f"c_{name}"], ctypes.c_void_p))
        setattr(module, name, function)
