"""The experiments of Darriba et al. (2012). docs/paper.md sets the results beside theirs."""
