"""How a step is made from unit noise. Each dynamics is one file."""
