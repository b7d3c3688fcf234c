"""The statistics of conjugate Gaussian models, in NumPy.

a design -> Fits ---------------+
a covariance -> Decomposition --+-> PackedModels, for _exact_engine

linear_fit        linear models' priors, factorisations and evidences, in batches
linear_packing    lays them out for the engine
linear_posterior  their predictions and draws
decomposition     a Gaussian process's algebra, by its Cholesky factor or its spectrum
transforms        transforms of the response, and the rule for y near zero
packing           the algebra of one more row, and the order of the training rows
left_out          each training row's distribution given the others; smeared means
ranking           ranks, sets and predictions for a chunk of new rows
"""
