/* The Python binding. It checks every shape and type, so that no argument makes a loop leave its arrays. */
#include "../binding.h"

#include "conversion.h"

static const conversion_table *usable[MOST_INSTRUCTION_SETS];
static const char *usable_names[MOST_INSTRUCTION_SETS];
static int usable_count;

static const conversion_table *take_loops(call *c, int isa) {
    require(c, isa >= 0 && isa < usable_count);
    return c->failed ? NULL : usable[isa];
}

/* The last three axes of a buffer that is not empty. Axes that it lacks have length 1. */
static box box_of(call *c, const Py_buffer *view) {
    box b = {view->buf, {1, 1, 1}, {0, 0, 0}, view->itemsize, BOOLEAN};
    for (int back = 1; back <= 3 && back <= view->ndim; back++) {
        b.shape[3 - back] = view->shape[view->ndim - back];
        b.strides[3 - back] = view->strides[view->ndim - back];
    }
    const char *format = view->format + strspn(view->format, "@=<");
    b.type = strchr("fd", *format) ? REAL : strchr("bhilq", *format) ? SIGNED : *format == '?' ? BOOLEAN : UNSIGNED;
    require(c, view->len > 0 && strlen(format) == 1 && strchr("?BHILQbhilqfd", *format));
    return b;
}

/* None gives a box with no data. */
static box take_optional(call *c, PyObject *object, int axes, bool writable) {
    const Py_buffer *view = object == Py_None ? NULL : view_of(c, object, writable);
    require(c, !view || view->ndim == axes);
    return view && !c->failed ? box_of(c, view) : (box){0};
}

static box take_box(call *c, PyObject *object, int axes, bool writable) {
    require(c, object != Py_None);
    return take_optional(c, object, axes, writable);
}

static bool has_shape(const box *b, ptrdiff_t stack, ptrdiff_t height, ptrdiff_t width) {
    return b->shape[0] == stack && b->shape[1] == height && b->shape[2] == width;
}

static bool is_like(const box *b, const box *other) {
    return has_shape(b, other->shape[0], other->shape[1], other->shape[2]);
}

static bool has_plain_rows(const box *b) { return b->shape[2] == 1 || b->strides[2] == b->width; }

/* Whether it has this type, is aligned, and has contiguous rows. */
static bool is_plain(const box *b, number_type type, int width) {
    bool aligned = ((uintptr_t)b->data | b->strides[0] | b->strides[1]) % width == 0;
    return b->data && b->type == type && b->width == width && aligned && has_plain_rows(b);
}

static bool is_packed(const box *b, number_type type, int width) {
    return is_plain(b, type, width) && (b->shape[1] == 1 || b->strides[1] == b->shape[2] * width);
}

/* Whether `b` holds `count` numbers for each line of `values`. */
static bool is_by_line(const box *b, ptrdiff_t count, const box *values, int axis) {
    return (axis == 1 || axis == 2) && has_shape(b, count, values->shape[0], values->shape[3 - axis]);
}

static box_list take_residues(call *c, PyObject *object, bool writable) {
    const Py_buffer *view = view_of(c, object, writable);
    require(c, view && view->ndim == 4);
    if (c->failed)
        return (box_list){0};
    box_list list = {box_of(c, view), view->shape[0], view->strides[0]};
    require(c, list.first.type == UNSIGNED && has_plain_rows(&list.first));
    return list;
}

static remainder_table take_table(call *c, PyObject *object, ptrdiff_t limbs, const box_list *residues) {
    box b = take_box(c, object, 2, false);
    remainder_table table = {(const double *)b.data, b.shape[1] - 1, b.shape[2], limbs};
    require(c, is_packed(&b, REAL, 8) && table.pitch % TABLE_STEP == 0 && limbs > 0 && limbs < table.pitch);
    require(c, table.digits > 0 && table.digits <= MOST_DIGITS);
    ptrdiff_t each = c->failed ? 0 : table.digits / residues->count;
    require(c, each * residues->count == table.digits && each <= (residues->first.width + 1) / 2);
    return table;
}

static PyObject *py_measure(PyObject *module, PyObject *args) {
    int isa, axis;
    PyObject *o[2];
    if (!PyArg_ParseTuple(args, "iOiO", &isa, &o[0], &axis, &o[1]))
        return NULL;
    call c = {0};
    const conversion_table *loops = take_loops(&c, isa);
    box values = take_box(&c, o[0], 3, false), facts = take_box(&c, o[1], 3, true);
    require(&c, is_plain(&facts, REAL, 8) && is_by_line(&facts, 3, &values, axis));
    return RUN(&c, loops->measure(&values, axis, &facts));
}

static PyObject *py_residues(PyObject *module, PyObject *args) {
    int isa, axis, bits;
    PyObject *o[5];
    if (!PyArg_ParseTuple(args, "iOiOiOOO", &isa, &o[0], &axis, &o[1], &bits, &o[2], &o[3], &o[4]))
        return NULL;
    call c = {0};
    const conversion_table *loops = take_loops(&c, isa);
    box values = take_box(&c, o[0], 3, false), exponents = take_optional(&c, o[1], 2, false);
    box primes = take_box(&c, o[2], 1, false), facts = take_optional(&c, o[4], 3, true);
    box_list out = take_residues(&c, o[3], true);
    require(&c, values.type != REAL || (is_plain(&exponents, SIGNED, 4) && is_by_line(&exponents, 1, &values, axis)));
    require(&c, !facts.data || (is_plain(&facts, REAL, 8) && is_by_line(&facts, 3, &values, axis)));
    require(&c, is_plain(&primes, SIGNED, 8) && primes.shape[2] == out.count && is_like(&out.first, &values));
    require(&c, bits >= 0 && bits <= MOST_BITS);
    for (ptrdiff_t i = 0; i < out.count && !c.failed; i++)
        require(&c, ((const int64_t *)primes.data)[i] >= 2);
    return RUN(&c, loops->residues(&values, axis, &exponents, bits, (const int64_t *)primes.data, &out, &facts));
}

static void check_rounding(call *c, const rounding_rule *rule, const box *out) {
    bool is_double = rule->digits == 53 && rule->least_exponent == -1074;
    bool is_narrower = rule->digits > 0 && rule->digits <= 24 && rule->least_exponent >= -149;
    require(c, out->type == REAL && (is_double || is_narrower));
    require(c, is_plain(&rule->row_exponents, SIGNED, 4) && is_by_line(&rule->row_exponents, 1, out, 2));
    require(c, is_plain(&rule->column_exponents, SIGNED, 4) && is_by_line(&rule->column_exponents, 1, out, 1));
    if (rule->flags.data) {
        require(c, rule->flags.type == BOOLEAN && is_like(&rule->flags, out));
        require(c, is_plain(&rule->row_errors, REAL, 8) && is_by_line(&rule->row_errors, 2, out, 2));
        require(c, is_plain(&rule->column_errors, REAL, 8) && is_by_line(&rule->column_errors, 2, out, 1));
    }
}

/* Gives None, or NULL after an error. */
static PyObject *run_join(call *c, int isa, PyObject *o[3], Py_ssize_t limbs, joining *how) {
    const conversion_table *loops = take_loops(c, isa);
    box_list residues = take_residues(c, o[0], false);
    remainder_table table = take_table(c, o[1], limbs, &residues);
    const ptrdiff_t *shape = residues.first.shape;
    how->out = take_box(c, o[2], how->form == AS_LIMBS ? 2 : 3, true);
    if (how->form == AS_LIMBS)
        require(c, is_plain(&how->out, UNSIGNED, 4) && has_shape(&how->out, 1, shape[0] * shape[1] * shape[2], limbs));
    else
        require(c, is_like(&how->out, &residues.first) && (how->form == AS_FLOATS || how->out.width == 8));
    if (how->form == AS_FLOATS)
        check_rounding(c, &how->rounding, &how->out);
    return RUN(c, loops->join(&residues, &table, how));
}

static bool succeeded(PyObject *none) {
    Py_XDECREF(none);
    return none != NULL;
}

static PyObject *py_to_floats(PyObject *module, PyObject *args) {
    int isa;
    Py_ssize_t limbs;
    PyObject *o[8];
    joining how = {.form = AS_FLOATS};
    rounding_rule *rule = &how.rounding;
    if (!PyArg_ParseTuple(args, "iOOnO(OO)ii(OOO)", &isa, &o[0], &o[1], &limbs, &o[2], &o[3], &o[4], &rule->digits,
                          &rule->least_exponent, &o[5], &o[6], &o[7]))
        return NULL;
    call c = {0};
    rule->row_exponents = take_box(&c, o[3], 2, false);
    rule->column_exponents = take_box(&c, o[4], 2, false);
    rule->row_errors = take_optional(&c, o[5], 3, false);
    rule->column_errors = take_optional(&c, o[6], 3, false);
    rule->flags = take_optional(&c, o[7], 3, true);
    return succeeded(run_join(&c, isa, o, limbs, &how)) ? PyFloat_FromDouble(how.largest) : NULL;
}

static PyObject *py_to_words(PyObject *module, PyObject *args) {
    int isa;
    Py_ssize_t limbs;
    PyObject *o[3];
    if (!PyArg_ParseTuple(args, "iOOnO", &isa, &o[0], &o[1], &limbs, &o[2]))
        return NULL;
    joining how = {.form = AS_WORDS};
    return succeeded(run_join(&(call){0}, isa, o, limbs, &how)) ? PyBool_FromLong(how.fits) : NULL;
}

static PyObject *py_modulo(PyObject *module, PyObject *args) {
    int isa;
    unsigned long long modulus;
    PyObject *o[3];
    if (!PyArg_ParseTuple(args, "iOOKO", &isa, &o[0], &o[1], &modulus, &o[2]))
        return NULL;
    return run_join(&(call){0}, isa, o, 2, &(joining){.form = AS_RESIDUES, .modulus = modulus});
}

static PyObject *py_to_limbs(PyObject *module, PyObject *args) {
    int isa;
    Py_ssize_t limbs;
    PyObject *o[3];
    if (!PyArg_ParseTuple(args, "iOOnO", &isa, &o[0], &o[1], &limbs, &o[2]))
        return NULL;
    return run_join(&(call){0}, isa, o, limbs, &(joining){.form = AS_LIMBS});
}

static PyObject *py_add_products(PyObject *module, PyObject *args) {
    int sign;
    PyObject *o[4];
    if (!PyArg_ParseTuple(args, "OOOiO", &o[0], &o[1], &o[2], &sign, &o[3]))
        return NULL;
    call c = {0};
    box a = take_box(&c, o[0], 3, false), b = take_box(&c, o[1], 3, false);
    box places = take_box(&c, o[2], 2, false), sums = take_box(&c, o[3], 2, true);
    const ptrdiff_t count = places.shape[1], limits[3] = {a.shape[0], a.shape[1], b.shape[2]};
    require(&c, a.shape[0] == b.shape[0] && a.shape[2] == b.shape[1] && (sign == 1 || sign == -1));
    require(&c, is_packed(&places, SIGNED, 8) && places.shape[2] == 3);
    require(&c, is_packed(&sums, SIGNED, 8) && has_shape(&sums, 1, count, SUM_LIMBS));
    const int64_t *indices = (const int64_t *)places.data;
    for (ptrdiff_t i = 0; i < 3 * count && !c.failed; i++)
        require(&c, indices[i] >= 0 && indices[i] < limits[i % 3]);
    return RUN(&c, add_products(&a, &b, indices, count, sign, (int64_t *)sums.data));
}

static PyObject *py_estimate_products(PyObject *module, PyObject *args) {
    int isa, sign;
    PyObject *o[4];
    if (!PyArg_ParseTuple(args, "iOOOiO", &isa, &o[0], &o[1], &o[2], &sign, &o[3]))
        return NULL;
    call c = {0};
    const conversion_table *loops = take_loops(&c, isa);
    box a = take_box(&c, o[0], 3, false), b = take_box(&c, o[1], 3, false);
    box flags = take_box(&c, o[2], 3, false), estimates = take_box(&c, o[3], 2, true);
    require(&c, a.type == REAL && b.type == REAL && (sign == 1 || sign == -1));
    require(&c, a.shape[0] == b.shape[0] && a.shape[2] == b.shape[1]);
    require(&c, flags.type == BOOLEAN && has_shape(&flags, a.shape[0], a.shape[1], b.shape[2]));
    require(&c, is_packed(&estimates, REAL, 8) && has_shape(&estimates, 1, a.shape[0] * a.shape[1] * b.shape[2], 3));
    return RUN(&c, loops->estimate_products(&a, &b, &flags, sign, (double *)estimates.data));
}

static PyObject *py_instruction_sets(PyObject *module, PyObject *unused) {
    return names_of(usable_names, usable_count);
}

static PyMethodDef methods[] = {
    {"instruction_sets", py_instruction_sets, METH_NOARGS, "The kernels' names, in the order of their indices."},
    {"measure", py_measure, METH_VARARGS, NULL},
    {"residues", py_residues, METH_VARARGS, NULL},
    {"to_floats", py_to_floats, METH_VARARGS, NULL},
    {"to_words", py_to_words, METH_VARARGS, NULL},
    {"modulo", py_modulo, METH_VARARGS, NULL},
    {"to_limbs", py_to_limbs, METH_VARARGS, NULL},
    {"add_products", py_add_products, METH_VARARGS, NULL},
    {"estimate_products", py_estimate_products, METH_VARARGS, NULL},
    {0},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_conversion", .m_methods = methods, .m_slots = module_slots};

#define LIST_IF_USABLE(set, name)                                                                            \
    if (runs_##set()) {                                                                                      \
        usable_names[usable_count] = name;                                                                   \
        usable[usable_count++] = &set##_conversions;                                                         \
    }

PyMODINIT_FUNC PyInit__conversion(void) {
    usable_count = 0;
    FOR_EACH_INSTRUCTION_SET(LIST_IF_USABLE)
    return PyModuleDef_Init(&definition);
}
