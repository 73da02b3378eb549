"""Formulas as data: parsing, one expression graph, derivatives and evaluation."""
