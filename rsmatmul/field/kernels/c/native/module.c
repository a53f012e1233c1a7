/* The Python binding: it checks shapes, releases the GIL and calls a loop. See kernels.h. */
#include "../binding.h"
#include "kernels.h"

static const kernel_table *usable[MOST_INSTRUCTION_SETS];
static const char *usable_names[MOST_INSTRUCTION_SETS];
static int usable_count;

/* Inputs and outputs have one shape. If all are dense, they become one long row each. */
static void match_blocks(call *c, blocks ins, blocks outs) {
    require(c, !c->failed && same_shape(ins.at, outs.at));
    const blocks both[2] = {ins, outs};
    bool dense = !c->failed;
    for (int side = 0; side < 2 && dense; side++)
        for (ptrdiff_t i = 0; i < both[side].count; i++)
            dense = dense && is_dense(&both[side].at[i]);
    for (int side = 0; side < 2 && dense; side++) {
        for (matrix *m = both[side].at; m < both[side].at + both[side].count; m++) {
            m->columns *= m->rows;
            m->rows = 1;
        }
    }
}

static const kernel_table *take_kernels(call *c, int isa, long long p) {
    require(c, isa >= 0 && isa < usable_count && p >= 2);
    return c->failed ? NULL : usable[isa];
}

static stack take_stack(call *c, PyObject *object, ptrdiff_t lanes, bool writable) {
    const Py_buffer *view = view_of(c, object, writable);
    require(c, view && view->ndim == 3 && view->shape[0] == lanes && view->len > 0);
    return c->failed ? (stack){0} : (stack){last_axes(c, view), lanes, view->strides[0]};
}

/* The modulus of each lane. */
typedef struct {
    const int64_t *each;
    ptrdiff_t count;
    bool fit_bytes;
} moduli;

static moduli take_moduli(call *c, PyObject *object) {
    const matrix m = take_matrix(c, object, false);
    require(c, m.rows == 1 && m.width == 8);
    moduli taken = {(const int64_t *)m.data, m.columns, true};
    for (ptrdiff_t lane = 0; lane < taken.count && !c->failed; lane++) {
        require(c, taken.each[lane] >= 2);
        taken.fit_bytes &= taken.each[lane] <= 256;
    }
    return taken;
}

/* Python allocates it, so that tracemalloc counts it. */
static scratch take_scratch(call *c, PyObject *object) {
    const matrix m = take_matrix(c, object, true);
    require(c, m.rows == 1 && m.width == 1 && m.columns >= LEAST_ROOM + 64);
    c->bytes -= m.columns;
    return c->failed ? (scratch){0} : (scratch){m.data + -(uintptr_t)m.data % 64, m.columns - 64};
}

static root_table take_roots(call *c, PyObject *object, long long p) {
    matrix m = take_matrix(c, object, false);
    require(c, p < 1LL << 49 && m.rows == 2 && m.width == 8 && __builtin_popcountll(m.columns) == 1);
    return c->failed ? (root_table){0} : (root_table){(double *)m.data, (double *)(m.data + m.stride), m.columns};
}

static PyObject *py_reduce(PyObject *module, PyObject *args) {
    int isa;
    long long p;
    PyObject *o[2];
    if (!PyArg_ParseTuple(args, "iLOO", &isa, &p, &o[0], &o[1]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    matrix values = take_matrix(&c, o[0], false), out = take_matrix(&c, o[1], true);
    match_blocks(&c, (blocks){&values, 1}, (blocks){&out, 1});
    return RUN(&c, k->reduce(p, &values, &out));
}

/* ---- Products ---- */

typedef struct {
    moduli p;
    stack a, b, out;
    scratch spare;
} product;

/* From the moduli, a, b, the output and the scratch. */
static product take_product(call *c, PyObject *const o[5]) {
    product x = {.p = take_moduli(c, o[0])};
    x.a = take_stack(c, o[1], x.p.count, false);
    x.b = take_stack(c, o[2], x.p.count, false);
    x.out = take_stack(c, o[3], x.p.count, true);
    x.spare = take_scratch(c, o[4]);
    require(c, x.a.first.columns == x.b.first.rows);
    require(c, x.out.first.rows == x.a.first.rows && x.out.first.columns == x.b.first.columns);
    return x;
}

static int multiply_lanes(const kernel_table *k, const product *x) {
    const bool are_bytes = x->p.fit_bytes && x->a.first.width == 1 && x->b.first.width == 1;
    product_loop *loop = are_bytes ? k->byte_product : k->thin_product;
    int status = 0;
    for (ptrdiff_t lane = 0; lane < x->p.count && status == 0; lane++) {
        const matrix a = lane_of(&x->a, lane), b = lane_of(&x->b, lane), out = lane_of(&x->out, lane);
        status = loop(x->p.each[lane], &a, &b, &out, x->spare);
    }
    return status;
}

static PyObject *py_multiply(PyObject *module, PyObject *args) {
    int isa;
    PyObject *o[5];
    if (!PyArg_ParseTuple(args, "iOOOOO", &isa, &o[0], &o[1], &o[2], &o[3], &o[4]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, 2);
    const product x = take_product(&c, o);
    return RUN(&c, multiply_lanes(k, &x));
}

static side take_side(call *c, PyObject *object) {
    long long top = 0, outlier = 0, loss = 0;
    PyObject *table = NULL;
    require(c, PyTuple_Check(object));
    c->failed = c->failed || !PyArg_ParseTuple(object, "LOLL", &top, &table, &outlier, &loss);
    const matrix planes = take_matrix(c, table, false);
    require(c, planes.columns * planes.width == sizeof(plane) && is_dense(&planes));
    require(c, planes.rows > 0 && planes.rows <= MAX_PRODUCTS);
    return (side){top, outlier, loss, (const plane *)planes.data, planes.rows};
}

static plan take_plan(call *c, const kernel_table *k, PyObject *object) {
    plan how = {0};
    long long depth = 0, range = 0;
    PyObject *a, *b, *table;
    require(c, PyTuple_Check(object));
    c->failed = c->failed || !PyArg_ParseTuple(object, "iLOOOL", &how.element_bytes, &depth, &a, &b, &table, &range);
    if (c->failed)
        return how;
    require(c, (how.element_bytes == 2 && k->has_short_products) || (how.element_bytes == 1 && k->has_byte_products));
    require(c, depth > 0 && depth <= MAX_DEPTH_BYTES / how.element_bytes);
    const matrix products = take_matrix(c, table, false);
    require(c, products.columns * products.width == sizeof(plane_product) && is_dense(&products));
    require(c, products.rows > 0 && products.rows <= MAX_PRODUCTS);
    how.depth = depth;
    how.a = take_side(c, a);
    how.b = take_side(c, b);
    how.products = (const plane_product *)products.data;
    how.count = products.rows;
    how.residue_range = range;
    for (ptrdiff_t t = 0; t < how.count && !c->failed; t++) {
        require(c, (uint64_t)how.products[t].a_plane < (uint64_t)how.a.count);
        require(c, (uint64_t)how.products[t].b_plane < (uint64_t)how.b.count);
    }
    return how;
}

/* Plans are for one modulus, so this leaves out the lanes that have another. */
static int multiply_packed_lanes(const kernel_table *k, const product *x, int64_t p, const plan plans[2]) {
    int status = 0;
    for (ptrdiff_t lane = 0; lane < x->p.count && status == 0; lane++) {
        const matrix a = lane_of(&x->a, lane), b = lane_of(&x->b, lane), out = lane_of(&x->out, lane);
        if (x->p.each[lane] == p)
            status = k->packed_product(p, plans, &a, &b, &out, x->spare);
    }
    return status;
}

static PyObject *py_multiply_packed(PyObject *module, PyObject *args) {
    int isa;
    long long p;
    PyObject *o[7];
    if (!PyArg_ParseTuple(args, "iOOOOOLOO", &isa, &o[0], &o[1], &o[2], &o[3], &o[4], &p, &o[5], &o[6]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    const product x = take_product(&c, o);
    const plan plans[2] = {take_plan(&c, k, o[5]), take_plan(&c, k, o[6])};
    return RUN(&c, multiply_packed_lanes(k, &x, p, plans));
}

/* ---- Combinations ---- */

/* One lane of some blocks, and the bytes from each block's lane to its next. */
typedef struct {
    blocks lane;
    ptrdiff_t *steps;
} stacked_blocks;

/* Their first lane, from a sequence of three-dimensional arrays. */
static stacked_blocks take_stacked_blocks(call *c, PyObject *object, ptrdiff_t lanes, bool writable) {
    const Py_ssize_t count = c->failed ? 0 : PyObject_Length(object);
    require(c, count > 0);
    held *h = hold(c, 2 * count); /* the second half is for the steps */
    if (c->failed)
        return (stacked_blocks){0};
    const stacked_blocks taken = {{h->matrices, count}, (ptrdiff_t *)(h->matrices + count)};
    for (Py_ssize_t i = 0; i < count && !c->failed; i++) {
        PyObject *item = PySequence_GetItem(object, i);
        c->failed = !item;
        const stack block = take_stack(c, item, lanes, writable);
        Py_XDECREF(item);
        taken.lane.at[i] = block.first;
        taken.steps[i] = block.step;
        require(c, same_shape(&block.first, taken.lane.at) && block.first.width == taken.lane.at->width);
    }
    return taken;
}

static void go_to_next_lane(stacked_blocks x) {
    for (ptrdiff_t i = 0; i < x.lane.count; i++)
        x.lane.at[i].data += x.steps[i];
}

static int combine_lanes(const kernel_table *k, moduli p, const stack *weights, stacked_blocks ins, stacked_blocks outs,
                         scratch spare) {
    const bool are_bytes = p.fit_bytes && ins.lane.at->width == 1 && ins.lane.count <= MAX_BYTE_INPUTS;
    combine_loop *loop = are_bytes ? k->byte_combine : k->combine;
    int status = 0;
    for (ptrdiff_t lane = 0; lane < p.count && status == 0; lane++) {
        if (lane > 0) {
            go_to_next_lane(ins);
            go_to_next_lane(outs);
        }
        const matrix lane_weights = lane_of(weights, lane);
        status = loop(p.each[lane], &lane_weights, ins.lane, outs.lane, spare);
    }
    return status;
}

static PyObject *py_combine(PyObject *module, PyObject *args) {
    int isa;
    PyObject *o[5];
    if (!PyArg_ParseTuple(args, "iOOOOO", &isa, &o[0], &o[1], &o[2], &o[3], &o[4]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, 2);
    const moduli p = take_moduli(&c, o[0]);
    const stack weights = take_stack(&c, o[1], p.count, false);
    const stacked_blocks ins = take_stacked_blocks(&c, o[2], p.count, false);
    const stacked_blocks outs = take_stacked_blocks(&c, o[3], p.count, true);
    const scratch spare = take_scratch(&c, o[4]);
    require(&c, weights.first.rows == outs.lane.count && weights.first.columns == ins.lane.count);
    match_blocks(&c, ins.lane, outs.lane);
    return RUN(&c, combine_lanes(k, p, &weights, ins, outs, spare));
}

/* ---- Transforms ---- */

static PyObject *py_convolve(PyObject *module, PyObject *args) {
    int isa;
    long long p, scale;
    PyObject *o[5];
    if (!PyArg_ParseTuple(args, "iLOLOOOO", &isa, &p, &o[0], &scale, &o[1], &o[2], &o[3], &o[4]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    root_table roots = take_roots(&c, o[0], p);
    matrix a = take_matrix(&c, o[1], false), b = take_matrix(&c, o[2], false);
    matrix spectra = take_matrix(&c, o[3], true), out = take_matrix(&c, o[4], true);
    require(&c, a.rows == 1 && b.rows == 1 && out.rows == 1 && out.columns == a.columns + b.columns - 1);
    require(&c, out.columns <= LEAF * roots.count && spectra.rows == 2 && spectra.columns == LEAF * roots.count &&
                    spectra.width == 8 && is_dense(&spectra));
    return RUN(&c, k->convolve(p, &roots, scale, &a, &b, (double *)spectra.data, &out));
}

static PyObject *py_interpolate(PyObject *module, PyObject *args) {
    int isa;
    long long p;
    PyObject *o[5];
    if (!PyArg_ParseTuple(args, "iLOOOOO", &isa, &p, &o[0], &o[1], &o[2], &o[3], &o[4]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    root_table roots = take_roots(&c, o[0], p);
    matrix fill = take_matrix(&c, o[1], false), places = take_matrix(&c, o[2], false);
    blocks ins = take_blocks(&c, o[3], false), outs = take_blocks(&c, o[4], true);
    require(&c, ins.count == outs.count && ins.count <= roots.count && fill.columns == ins.count);
    require(&c, places.rows == 1 && places.columns == ins.count && places.width == 8);
    for (ptrdiff_t i = 0; i < places.columns && !c.failed; i++)
        require(&c, ((const int64_t *)places.data)[i] >= 0);
    match_blocks(&c, ins, outs);
    return RUN(&c, k->interpolate(p, &roots, &fill, (const int64_t *)places.data, ins, outs));
}

static PyObject *py_instruction_sets(PyObject *module, PyObject *unused) {
    return names_of(usable_names, usable_count);
}

static PyMethodDef methods[] = {
    {"instruction_sets", py_instruction_sets, METH_NOARGS, "The kernels' names, in the order of their indices."},
    {"reduce", py_reduce, METH_VARARGS, NULL},
    {"combine", py_combine, METH_VARARGS, NULL},
    {"multiply", py_multiply, METH_VARARGS, NULL},
    {"multiply_packed", py_multiply_packed, METH_VARARGS, NULL},
    {"convolve", py_convolve, METH_VARARGS, NULL},
    {"interpolate", py_interpolate, METH_VARARGS, NULL},
    {0},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods, .m_slots = module_slots};

#define LIST_IF_USABLE(set, name)                                                                            \
    if (runs_##set()) {                                                                                      \
        usable_names[usable_count] = name;                                                                   \
        usable[usable_count++] = &set##_kernels;                                                             \
    }

PyMODINIT_FUNC PyInit__native(void) {
    usable_count = 0;
    FOR_EACH_INSTRUCTION_SET(LIST_IF_USABLE)
    return PyModuleDef_Init(&definition);
}
