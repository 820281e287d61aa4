"""The grammar of formulas: from text to tokens, to a tree, and to terms. It reads no data.

formulaic's parser cannot serve. It takes no bar inside brackets, no bare Python such as (x > 0) and
no column named like a keyword. The tests hold our terms against its own.
"""
