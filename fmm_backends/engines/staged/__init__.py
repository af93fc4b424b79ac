"""The engines "native" and "blas": C++ that stages a tree's leaves, multiplies and gathers them.

backend     the way in
offers      its plans, which `cost` prices and `grouping` fits into the workspace
decision    cuts a product into parts and has the guard judge each, with the help of `structured`,
            `recognition`, `boxes`, `diagonals` and `duplicates`
execution   runs the parts
accounts    says how they ran
native/     the Python face of cpp/, which runs a method and chooses nothing
"""
