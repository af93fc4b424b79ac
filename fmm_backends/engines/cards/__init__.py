"""What the engines know of a GPU. Nothing runs on one unless it has passed our tests.

registry  the cards that this process has met, and those in the tuning profile
vetting   the tests: probes of the tensor cores, a check of whole products, and a race
prices    the offers that a card's rates justify
"""
