"""Small tools that all three packages share. They know no world."""
