"""From what is known to what to run: the protocol, the search phase and the plan."""
