def from_data(*a, **k):
    raise NotImplementedError
