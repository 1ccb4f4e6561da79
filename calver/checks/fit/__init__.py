"""The check of one fit: could the model make the data, is the method right, does the fit match?"""
