"""The engines, each a folder and a row of `table`, and what they have in common.

table    their names, and the `Backend` that each must be
choice   asks them for offers, and picks one
product  what they are given
outcome  what they answer
cards    a GPU's tests, and what it is known to gain
host     what the engine for NumPy's memory lends to others
"""
