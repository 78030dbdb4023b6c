def as_data(d,m): return d
read=None
