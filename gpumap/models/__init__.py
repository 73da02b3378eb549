"""The kinds of model that a run file's [model] table can describe."""
