"""The engines, each a folder and a row of `table`, and what they have in common.

table    their names, and the `Backend` that each must be
choice   asks them for offers, and picks one
product  what they are given
outcome  what they answer
host     what the engine for NumPy's memory lends to others
"""
