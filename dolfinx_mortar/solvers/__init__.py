"""The methods that solve an assembled system."""
