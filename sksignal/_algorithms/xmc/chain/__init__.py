"""The chain learner: a finite Markov chain, counted in the simulated paths.

It is not in the papers, and like their learners it needs only simulated paths. The
states are cut into cells and each observed column into bins. Counting then gives a
hidden Markov model, whose forward and backward passes are exact.

It needs no window, and handles gaps exactly. It is right only if the state is Markov
and the observed columns are independent given the state. It is accurate only if the
cells are narrow compared with the state's posterior spread. The validation loss shows
whether these conditions hold.
"""
