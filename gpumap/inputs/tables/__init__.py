"""Tables of initial states, in the forms in which people and programs save them."""
