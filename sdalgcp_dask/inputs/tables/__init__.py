"""Tables as people save them, and their rows among the regions."""
