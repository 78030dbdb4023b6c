"""Several strains, sexes or compounds in one fit: their curves, ratios and tests."""
