"""from_linear and from_formulas: exact predictors from linear models that the user chooses.

    X or formulas -> Inputs -> Design -> Fits -> Average -> LinearChunk -> _exact_engine

Modules:

    _predictor  from_linear and LinearPredictor
    _formulas   from_formulas
    _trust      evaluates a saved formula without running its code
    _formula_limits  how large a design such a formula may ask for
    _terms      formulas -> columns
    _inputs     arrays and frames -> columns
    _spaces     which models to average
    _priors     their prior probabilities
    _average    fits them all, and weighs them
    _chunk      hands a run of new rows to the engine
"""
