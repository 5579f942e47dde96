"""From forms to the condensed system, and the motions that it leaves free."""
