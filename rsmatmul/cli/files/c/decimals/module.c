/* Rows of plain decimals as correctly rounded doubles. It gives what numpy.loadtxt gives, several times as fast. */
#ifndef Py_GIL_DISABLED /* the free-threaded build has no limited API */
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>

#include <float.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

/* 10^k is 2^k 5^k, and 5^22 < 2^53 and 5^27 < 2^64. So these are exact in a wide long double, and to 22 in a double. */
static const long double POWERS[] = {1e0L,  1e1L,  1e2L,  1e3L,  1e4L,  1e5L,  1e6L,  1e7L,  1e8L,  1e9L,
                                     1e10L, 1e11L, 1e12L, 1e13L, 1e14L, 1e15L, 1e16L, 1e17L, 1e18L, 1e19L,
                                     1e20L, 1e21L, 1e22L, 1e23L, 1e24L, 1e25L, 1e26L, 1e27L};
enum { MOST_WIDE = 27, MOST_NARROW = 22, LONGEST_CELL = 63 };
static const bool IS_WIDE = LDBL_MANT_DIG == 64 || LDBL_MANT_DIG == 113;

static bool is_digit(char c) { return c >= '0' && c <= '9'; }

/* The double nearest to digits * 10^scale, if a few operations can tell it. */
static bool round_quickly(uint64_t digits, long scale, double *value) {
    long k = labs(scale);
    if (digits <= 1ull << 53 && k <= MOST_NARROW && FLT_EVAL_METHOD == 0) { /* exact operands, so one rounding */
        *value = scale < 0 ? (double)digits / (double)POWERS[k] : (double)digits * (double)POWERS[k];
        return true;
    }
    if (!IS_WIDE || k > MOST_WIDE) return false;
    /* This is off by at most eps / 2 of itself, and each bound by as much again, so the bounds enclose the truth. */
    long double wide = scale < 0 ? digits / POWERS[k] : digits * POWERS[k];
    *value = (double)(wide * (1 - 2 * LDBL_EPSILON));
    return *value == (double)(wide * (1 + 2 * LDBL_EPSILON));
}

/* Reads one number, and gives what follows it; or NULL. The text ends in a 0, at which every loop stops. */
static const char *read_number(const char *at, char decimal, double *value) {
    bool negative = *at == '-', fits = true;
    if (*at == '-' || *at == '+') at++;
    const char *start = at, *mark = NULL;
    uint64_t digits = 0;
    for (;; at++) {
        if (is_digit(*at)) {
            fits &= digits < 1000000000000000000u; /* so the next is below 10^19 < 2^64 */
            digits = 10 * digits + (*at - '0');
        } else if (*at == decimal && !mark) {
            mark = at;
        } else {
            break;
        }
    }
    if (at - start == (mark != NULL) || at - start > LONGEST_CELL) return NULL;
    long scale = mark ? mark + 1 - at : 0;
    if (*at == 'e' || *at == 'E') {
        long sign = *++at == '-' ? -1 : 1, exponent = 0;
        if (*at == '-' || *at == '+') at++;
        if (!is_digit(*at)) return NULL;
        for (; is_digit(*at) && exponent < 10000; at++) exponent = 10 * exponent + (*at - '0');
        if (is_digit(*at) || at - start > LONGEST_CELL) return NULL;
        scale += sign * exponent;
    }
    if (!fits || !round_quickly(digits, scale, value)) {
        char cell[LONGEST_CELL + 1] = {0};
        for (const char *c = start; c < at; c++) cell[c - start] = c == mark ? '.' : *c;
        *value = PyOS_string_to_double(cell, NULL, NULL);
        if (*value == -1) return NULL; /* out of memory */
    }
    if (negative) *value = -*value;
    return at;
}

static const char *skip_padding(const char *at, char delimiter) {
    while (*at == ' ' || (*at == '\t' && delimiter != '\t')) at++;
    return at;
}

/* The number of rows, or -1 if the text is anything but blank lines and rows of this width that fit in `out`. */
static Py_ssize_t read_rows(const char *at, const char *end, char delimiter, char decimal, Py_ssize_t width,
                            double *out, Py_ssize_t room) {
    Py_ssize_t count = 0;
    for (; at < end; at++) {
        at = skip_padding(at, delimiter);
        if (*at == '\n') continue;
        for (Py_ssize_t column = 0; column < width; column++) {
            const char *after = count < room ? read_number(at, decimal, &out[count++]) : NULL;
            if (!after) return -1;
            at = skip_padding(after, delimiter);
            if (column == width - 1) break;
            if (delimiter == ' ' ? at == after : *at != delimiter) return -1;
            at = skip_padding(at + (delimiter != ' '), delimiter);
        }
        if (*at != '\n') return -1;
    }
    return count / width;
}

static PyObject *py_read_rows(PyObject *module, PyObject *arguments) {
    const char *text;
    int delimiter, decimal;
    Py_ssize_t length, width, rows = -1;
    Py_buffer out;
    PyObject *string;
    if (!PyArg_ParseTuple(arguments, "UCCnw*", &string, &delimiter, &decimal, &width, &out)) return NULL;
    text = PyUnicode_AsUTF8AndSize(string, &length);
    if (text && width > 0 && delimiter > 0 && delimiter < 128 && decimal > 0 && decimal < 128)
        rows = read_rows(text, text + length, delimiter, decimal, width, out.buf, out.len / sizeof(double));
    PyBuffer_Release(&out);
    return PyErr_Occurred() ? NULL : PyLong_FromSsize_t(rows);
}

static PyMethodDef methods[] = {{"read_rows", py_read_rows, METH_VARARGS, NULL}, {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_decimals", .m_methods = methods};

PyMODINIT_FUNC PyInit__decimals(void) { return PyModuleDef_Init(&definition); }
