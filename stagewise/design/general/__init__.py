"""The general solver, for any number of parameters: an exchange of doses that assumes no class."""
