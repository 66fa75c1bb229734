"""Design tools, and the conditions under which a method fits a problem."""
