"""Finds where JSON values end, by quotes and brackets alone. A parser checks them afterwards."""


def values_end(bytes data, Py_ssize_t start, bint only_one):
    """Where the last whole value of a run ends: at a comma, or at the bracket around the run.

    -1 if there is none yet.
    """
    cdef const char* text = data
    cdef Py_ssize_t size = len(data), at = max(start, 0), found = -1, depth = 0
    cdef bint quoted = False
    with nogil:
        while at < size:
            if text[at] == c'"':
                quoted = not quoted
            elif quoted:
                quoted = text[at] != c'\n'    # a string that is not closed spoils one line
                at += text[at] == c'\\'
            elif text[at] == c'[' or text[at] == c'{':
                depth += 1
            elif text[at] == c']' or text[at] == c'}':
                depth -= 1
                if depth < 0:
                    found = at
                    break
            elif text[at] == c',' and not depth:
                found = at
                if only_one:
                    break
            at += 1
    return found
