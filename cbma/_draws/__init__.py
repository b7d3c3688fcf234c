"""from_loglik and from_models: predictors from posterior draws.

training rows -> (T, n) log-likelihoods -> Training ---+
new rows ------> an Evaluator for each model ----------+-> SampledChunk -> _kernels

from_loglik  from_loglik
from_models  from_models
predictor    what their predictors share
model        Model
likelihoods  calls the users' functions on rows, and checks them
training     the training rows' tables for each score, their censoring, and when to widen
ranking      ranks and searches a chunk of new rows
panel        chooses the pass's panels, and takes rows round it
predictive   the posterior predictive distribution, and the Bayesian sets
"""
