"""The parser of Abaqus and CalculiX input decks."""
