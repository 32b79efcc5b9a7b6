def write_in_files(store, name, values, file_shape, fill=None):
    dimensions = ("image", "y", "x")[-values.ndim :]
    store.create(name, dimensions, values.shape, values.dtype, file_shape, fill=fill)
    store.write_window(name, ..., values)
