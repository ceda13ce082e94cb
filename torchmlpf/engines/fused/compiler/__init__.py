"""This compiler turns torch code into machine code for a block of particles."""
