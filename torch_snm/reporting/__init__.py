"""Tables, plots, accuracy and ArviZ export, from a distribution or named draws."""
