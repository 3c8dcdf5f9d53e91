# Plain numbers: a sign, digits, one decimal mark and an exponent, read to the nearest double.

cdef enum:
    LEAST_POWER = -300  # between these powers of ten, nothing below overflows or is subnormal
    MOST_POWER = 280

# 10^q lies in [leading, leading + 1) * scale / 2^65, and leading has its top bit set.
cdef uint64_t leading[MOST_POWER - LEAST_POWER + 1]
cdef double scale[MOST_POWER - LEAST_POWER + 1]
cdef double exact_power[23]


def _tabulate_powers(ten=10, two=2):  # as arguments, these are Python's unbounded integers
    for power in range(LEAST_POWER, MOST_POWER + 1):
        widened = two**1200 * ten ** max(power, 0) // ten ** max(-power, 0)
        spare = widened.bit_length() - 64
        leading[power - LEAST_POWER] = widened >> spare
        scale[power - LEAST_POWER] = two ** (spare - 1200 + 65)
    for power in range(23):
        exact_power[power] = ten**power


_tabulate_powers()


cdef inline uint64_t high_product(uint64_t a, uint64_t b) noexcept:
    """The upper 64 bits of a * b."""
    cdef uint64_t low = 0xFFFFFFFFu
    cdef uint64_t first = (a >> 32) * (b & low) + ((a & low) * (b & low) >> 32)
    cdef uint64_t second = (a & low) * (b >> 32) + (first & low)
    return (a >> 32) * (b >> 32) + (first >> 32) + (second >> 32)


cdef inline double nearest(uint64_t digits, Py_ssize_t power) noexcept:
    """digits * 10^power, or NaN if 64 bits cannot settle how it rounds (after Lemire, 2021)."""
    cdef double shifted = 1, below
    cdef int64_t product
    if digits >> 53 == 0 and -22 <= power <= 22:  # both are exact, so there is one rounding
        below = <double><int64_t>digits
        return below / exact_power[-power] if power < 0 else below * exact_power[power]
    if digits == 0 or not LEAST_POWER <= power <= MOST_POWER:
        return NAN
    while digits >> 60 == 0:
        digits, shifted = digits << 4, shifted / 16
    while digits >> 63 == 0:
        digits, shifted = digits << 1, shifted / 2
    # The true product lies in [product, product + 2). If both ends round alike, so does it.
    product = <int64_t>(high_product(digits, leading[power - LEAST_POWER]) >> 1)
    below = <double>product
    if below != <double>(product + 2):
        return NAN
    return below * scale[power - LEAST_POWER] * shifted


cdef inline Text read_digits(Text at, Text end, uint64_t *digits) noexcept:
    cdef uint64_t value = digits[0]
    while at < end and <unsigned char>(at[0] - 48) < 10:
        value = 10 * value + <unsigned char>(at[0] - 48)
        at += 1
    digits[0] = value
    return at


cdef inline int read_number(
    Text first, Text end, bint commas, double *value, Text *stop
) except -1:
    """Read the number at `first`, before `end`, and return its kind: OTHER if there is none.

    `commas` says whether a comma can be part of it.
    """
    cdef uint64_t digits = 0, exponent = 0
    cdef Text body = first + (first[0] == b"-" or first[0] == b"+"), after
    cdef Text at = read_digits(body, end, &digits)
    cdef Py_ssize_t whole = at - body, decimals = 0, power, length
    cdef int kind = REAL
    cdef bint point, downward, exact = True
    cdef int doubt = 0

    if at < end and (at[0] == b"." or (commas and at[0] == b",")):
        point, after = at[0] == b".", at + 1
        at = read_digits(after, end, &digits)
        decimals = at - after
        kind |= POINT if point else COMMA
        if decimals == 3 and 1 <= whole <= 3 and body[0] != b"0":
            doubt = DOUBTFUL_POINT if point else DOUBTFUL_COMMA
    length, power = whole + decimals, -decimals
    if length == 0:
        return OTHER
    if at + 1 < end and (at[0] == b"e" or at[0] == b"E"):
        downward = at[1] == b"-"
        after = at + 1 + (downward or at[1] == b"+")
        at = read_digits(after, end, &exponent)
        if at == after:
            return OTHER
        exact = at - after <= 4
        if exact:
            power += -<Py_ssize_t>exponent if downward else <Py_ssize_t>exponent
    elif doubt:
        kind = REAL | doubt
    elif kind == REAL and first[0] != b"+":
        if whole <= 15 and (body[0] != b"0" or at - first == 1):
            kind = WHOLE
        elif body == first:
            kind = CODE
    stop[0] = at

    while length > 19 and body < at and (body[0] == b"0" or body[0] == b"." or body[0] == b","):
        length -= body[0] == b"0"  # leading zeros cannot overflow 64 bits
        body += 1
    value[0] = nearest(digits, power) if exact and length <= 19 else NAN
    if value[0] != value[0]:
        value[0] = float(first[: at - first].replace(b",", b"."))
    elif first[0] == b"-":
        value[0] = -value[0]
    return kind


cdef int read_value(Cell *cell, dict words, double *value) except -1:
    """Read a whole cell as a number or as one of the words, and return its kind."""
    cdef Text stop = NULL
    cdef int kind
    if cell.first == cell.last:
        value[0] = NAN
        return MISSING
    kind = read_number(cell.first, cell.last, True, value, &stop)
    if kind == OTHER or stop != cell.last:
        kind, value[0] = words.get(cell.first[: cell.last - cell.first].lower(), (OTHER, NAN))
    return kind


def read_numbers(
    bytes data not None,
    const int64_t[::1] rows not None,
    char separator,
    Py_ssize_t width,
    dict words not None,
    frozenset missing not None,
):
    """Read the first `width` cells of the rows that start at these offsets.

    `words` gives the kind and value of cells such as b"na", in lower case, and `missing` holds
    cells that are missing whatever they look like. Return the values and the cells' offsets, a row
    a column, and the kinds in each column. Values are undefined in a column that has OTHER.
    """
    cdef Text start = data, end = start + len(data), at, stop = NULL
    cdef Py_ssize_t row, column, size
    cdef uint64_t missing_sizes = 0
    cdef int found
    cdef Cell cell
    shape = (width, rows.shape[0])
    values, offsets, kinds = np.empty(shape), np.empty(shape, np.int64), np.zeros(width, np.intc)
    cdef double[:, ::1] value = values
    cdef int64_t[:, ::1] offset = offsets
    cdef int[::1] kind = kinds
    for mark in missing:
        missing_sizes |= <uint64_t>1 << (len(mark) & 63)

    for row in range(rows.shape[0]):
        if row % 1024 == 0:
            PyErr_CheckSignals()
        at = seek(start, end, rows[row])
        for column in range(width):
            offset[column, row] = at - start
            found = OTHER
            if at < end and not kind[column] & OTHER:
                found = read_number(at, end, separator != b",", &value[column, row], &stop)
            if found != OTHER and stop < end and ends_cell(stop[0], separator):
                cell.first, cell.last = at, stop  # the usual cell, a bare number, is read once
            else:
                stop = read_cell(at, end, separator, &cell)
                if not kind[column] & OTHER:
                    found = read_value(&cell, words, &value[column, row])
            size = cell.last - cell.first
            if missing_sizes >> (size & 63) & 1 and cell.first[:size] in missing:
                found, value[column, row] = MISSING, NAN
            kind[column] |= found
            at = stop + (stop < end and stop[0] == separator)
    return values, offsets, kinds
