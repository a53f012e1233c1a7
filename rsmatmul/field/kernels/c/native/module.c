/* The Python binding: it checks shapes, releases the GIL and calls a loop. See kernels.h. */
#include "../binding.h"
#include "kernels.h"

static const kernel_table *usable[MOST_INSTRUCTION_SETS];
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

static packing take_packing(call *c, const kernel_table *k, int lane_bytes, long long top, PyObject *object) {
    matrix planes = take_matrix(c, object, false);
    require(c, k && (lane_bytes == 2 || (lane_bytes == 1 && k->has_byte_lanes)));
    require(c, planes.columns * planes.width == sizeof(plane) && is_dense(&planes) && planes.rows <= MAX_PRODUCTS);
    return (packing){lane_bytes, top, (const plane *)planes.data, planes.rows};
}

static void check_panels(call *c, const kernel_table *k, const matrix *panels, ptrdiff_t inner_bytes,
                         ptrdiff_t columns, ptrdiff_t planes) {
    require(c, k && inner_bytes > 0 && panels->width == 4 &&
                   panels->rows == (columns + k->tile_columns - 1) / k->tile_columns &&
                   panels->columns == planes * ((inner_bytes + 3) / 4) * k->tile_columns);
}

static root_table take_roots(call *c, PyObject *object, long long p) {
    matrix m = take_matrix(c, object, false);
    require(c, p < 1LL << 49 && m.rows == 2 && m.width == 8 && __builtin_popcountll(m.columns) == 1);
    return c->failed ? (root_table){0} : (root_table){(double *)m.data, (double *)(m.data + m.stride), m.columns};
}

static PyObject *py_reduce(PyObject *module, PyObject *args) {
    int isa;
    long long p;
    PyObject *o[4];
    if (!PyArg_ParseTuple(args, "iLOOOO", &isa, &p, &o[0], &o[1], &o[2], &o[3]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    matrix values = take_matrix(&c, o[0], false), out = take_matrix(&c, o[1], true), picks = {0}, factors = {0};
    require(&c, same_shape(&values, &out));
    if (o[2] != Py_None) {
        picks = take_matrix(&c, o[2], false);
        factors = take_matrix(&c, o[3], false);
        require(&c, same_shape(&values, &picks) && picks.width == 2 && factors.columns > 0 && p < 1LL << 50);
    } else if (!c.failed) {
        match_blocks(&c, (blocks){&values, 1}, (blocks){&out, 1});
    }
    return RUN(&c, k->reduce(p, &values, &out, picks.data ? &picks : NULL, &factors));
}

static PyObject *py_combine(PyObject *module, PyObject *args) {
    int isa;
    long long p;
    PyObject *o[3];
    if (!PyArg_ParseTuple(args, "iLOOO", &isa, &p, &o[0], &o[1], &o[2]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    matrix weights = take_matrix(&c, o[0], false);
    blocks ins = take_blocks(&c, o[1], false), outs = take_blocks(&c, o[2], true);
    require(&c, weights.rows == outs.count && weights.columns == ins.count);
    match_blocks(&c, ins, outs);
    return RUN(&c, k->combine(p, &weights, ins, outs));
}

static PyObject *py_dots(PyObject *module, PyObject *args) {
    int isa;
    long long p;
    PyObject *o[3];
    if (!PyArg_ParseTuple(args, "iLOOO", &isa, &p, &o[0], &o[1], &o[2]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    matrix a = take_matrix(&c, o[0], false), columns = take_matrix(&c, o[1], false), out = take_matrix(&c, o[2], true);
    require(&c, a.columns > 0 && a.columns == columns.columns && out.rows == a.rows && out.columns == columns.rows);
    return RUN(&c, k->dots(p, &a, &columns, &out));
}

static PyObject *py_pack(PyObject *module, PyObject *args) {
    int isa, lane_bytes;
    long long p, top;
    PyObject *o[3];
    if (!PyArg_ParseTuple(args, "iLiLOOO", &isa, &p, &lane_bytes, &top, &o[0], &o[1], &o[2]))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    packing how = take_packing(&c, k, lane_bytes, top, o[0]);
    matrix b = take_matrix(&c, o[1], false), panels = take_matrix(&c, o[2], true);
    check_panels(&c, k, &panels, b.rows * lane_bytes, b.columns, how.count);
    return RUN(&c, k->pack(p, &how, &b, &panels));
}

static PyObject *py_multiply(PyObject *module, PyObject *args) {
    int isa, lane_bytes, b_planes, accumulate;
    long long p, top, residue_range;
    PyObject *o[5];
    if (!PyArg_ParseTuple(args, "iLiLOOiOOLOp", &isa, &p, &lane_bytes, &top, &o[0], &o[1], &b_planes, &o[2], &o[3],
                          &residue_range, &o[4], &accumulate))
        return NULL;
    call c = {0};
    const kernel_table *k = take_kernels(&c, isa, p);
    packing how = take_packing(&c, k, lane_bytes, top, o[0]);
    matrix a = take_matrix(&c, o[1], false), panels = take_matrix(&c, o[2], false);
    matrix products = take_matrix(&c, o[3], false), out = take_matrix(&c, o[4], true);
    check_panels(&c, k, &panels, a.columns * lane_bytes, out.columns, b_planes);
    require(&c, products.columns * products.width == sizeof(plane_product) && is_dense(&products));
    require(&c, products.rows > 0 && products.rows <= MAX_PRODUCTS && out.rows == a.rows && a.columns <= 1 << 14);
    folding fold = {(const plane_product *)products.data, products.rows, b_planes, residue_range, accumulate};
    for (ptrdiff_t t = 0; t < fold.count && !c.failed; t++)
        require(&c, (uint64_t)fold.products[t].a_plane < (uint64_t)how.count &&
                        (uint64_t)fold.products[t].b_plane < (uint64_t)b_planes);
    return RUN(&c, k->multiply(p, &how, &a, &panels, &fold, &out));
}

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
    matrix scratch = take_matrix(&c, o[3], true), out = take_matrix(&c, o[4], true);
    require(&c, a.rows == 1 && b.rows == 1 && out.rows == 1 && out.columns == a.columns + b.columns - 1);
    require(&c, out.columns <= LEAF * roots.count && scratch.rows == 2 && scratch.columns == LEAF * roots.count &&
                    scratch.width == 8 && is_dense(&scratch));
    return RUN(&c, k->convolve(p, &roots, scale, &a, &b, (double *)scratch.data, &out));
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

static PyObject *py_round_limbs(PyObject *module, PyObject *args) {
    int digits, least_exponent;
    PyObject *o[3];
    if (!PyArg_ParseTuple(args, "OOiiO", &o[0], &o[1], &digits, &least_exponent, &o[2]))
        return NULL;
    call c = {0};
    matrix limbs = take_matrix(&c, o[0], false), exponents = take_matrix(&c, o[1], false);
    matrix out = take_matrix(&c, o[2], true);
    require(&c, limbs.width == 8 && limbs.rows > 0 && limbs.rows <= MAX_LIMBS && digits > 0 && digits <= 53);
    require(&c, exponents.width == 4 && out.width == 8 && same_shape(&exponents, &out) && out.rows == 1 &&
                    out.columns == limbs.columns);
    return RUN(&c, round_limbs(&limbs, (const int32_t *)exponents.data, digits, least_exponent, (double *)out.data));
}

static PyObject *py_instruction_sets(PyObject *module, PyObject *unused) {
    PyObject *sets = PyDict_New();
    for (int isa = 0; sets && isa < usable_count; isa++) {
        const kernel_table *k = usable[isa];
        PyObject *facts = Py_BuildValue("iiiO", isa, k->tile_rows, k->tile_columns, k->has_byte_lanes ? Py_True : Py_False);
        if (!facts || PyDict_SetItemString(sets, k->name, facts) < 0)
            Py_CLEAR(sets);
        Py_XDECREF(facts);
    }
    return sets;
}

static PyMethodDef methods[] = {
    {"instruction_sets", py_instruction_sets, METH_NOARGS, "name -> (index, tile rows, tile columns, has 8-bit lanes)"},
    {"reduce", py_reduce, METH_VARARGS, NULL},
    {"combine", py_combine, METH_VARARGS, NULL},
    {"dots", py_dots, METH_VARARGS, NULL},
    {"pack", py_pack, METH_VARARGS, NULL},
    {"multiply", py_multiply, METH_VARARGS, NULL},
    {"convolve", py_convolve, METH_VARARGS, NULL},
    {"interpolate", py_interpolate, METH_VARARGS, NULL},
    {"round_limbs", py_round_limbs, METH_VARARGS, NULL},
    {0},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

#define LIST_IF_USABLE(name)                                                                                 \
    if (runs_##name())                                                                                       \
        usable[usable_count++] = &name##_kernels;

PyMODINIT_FUNC PyInit__native(void) {
    usable_count = 0;
    FOR_EACH_INSTRUCTION_SET(LIST_IF_USABLE)
    return PyModuleDef_Init(&definition);
}
