"""from_linear and from_formulas: exact predictors from linear models.

X or formulas -> Inputs -> Design -> Fits -> Average -> LinearChunk -> _exact_engine

predictor  from_linear and LinearPredictor
formulas   from_formulas
inputs     arrays and frames -> columns
terms      formulas -> columns
trust      evaluates a saved formula without running its code
spaces     which models to average, and their prior probabilities
subsets    draws the models from their posterior, past ten columns
gibbs      the chains that do so
average    fits them all, weighs them, and hands new rows to the engine
"""
