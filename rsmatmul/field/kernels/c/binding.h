/* What every Python binding here shares: taking buffers, checking them, and running a loop without the GIL. */
#ifndef RSMATMUL_BINDING_H
#define RSMATMUL_BINDING_H

#include <pyconfig.h>
#ifndef Py_GIL_DISABLED /* the free-threaded build has no limited API */
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>

#include <stdlib.h>
#include <string.h>

#include "matrix.h"

/* The loops keep no state, and the tables of instruction sets are written only at import. */
static PyModuleDef_Slot module_slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

/* The buffers and memory that one call holds. After a failure, later steps do nothing. */
typedef struct held {
    struct held *next;
    Py_buffer view;
    matrix *matrices;
} held;

typedef struct {
    held *first;
    bool failed;
    Py_ssize_t bytes; /* in the buffers that the loop works on */
} call;

static inline void require(call *c, bool condition) {
    if (!condition && !c->failed) {
        PyErr_SetString(PyExc_ValueError, "arguments do not meet the native kernel's contract");
        c->failed = true;
    }
}

static inline held *hold(call *c, Py_ssize_t matrices) {
    held *h = c->failed ? NULL : calloc(1, sizeof(held) + matrices * sizeof(matrix));
    if (h) {
        *h = (held){.next = c->first, .matrices = (matrix *)(h + 1)};
        c->first = h;
    } else if (!c->failed) {
        PyErr_NoMemory();
        c->failed = true;
    }
    return h;
}

static inline const Py_buffer *view_of(call *c, PyObject *object, bool writable) {
    held *h = hold(c, 0);
    if (h && PyObject_GetBuffer(object, &h->view, writable ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0)
        c->failed = true;
    if (c->failed)
        return NULL;
    c->bytes += h->view.len;
    return &h->view;
}

/* The last two axes of a buffer. A vector counts as one row. */
static inline matrix last_axes(call *c, const Py_buffer *view) {
    int last = view->ndim - 1;
    matrix m = {view->buf, 1, view->shape[last], 0, view->itemsize, strpbrk(view->format, "bhilq") != NULL};
    if (last > 0) {
        m.rows = view->shape[last - 1];
        m.stride = view->strides[last - 1];
    }
    require(c, m.columns <= 1 || view->strides[last] == m.width);
    require(c, m.width == 1 || m.width == 2 || m.width == 4 || m.width == 8);
    return m;
}

static inline matrix take_matrix(call *c, PyObject *object, bool writable) {
    const Py_buffer *view = view_of(c, object, writable);
    require(c, view && (view->ndim == 1 || view->ndim == 2));
    return c->failed ? (matrix){0} : last_axes(c, view);
}

static inline bool same_shape(const matrix *a, const matrix *b) { return a->rows == b->rows && a->columns == b->columns; }
static inline bool is_dense(const matrix *m) { return m->rows <= 1 || m->stride == m->columns * m->width; }

/* From a three-dimensional array, or from a sequence of matrices. */
static inline blocks take_blocks(call *c, PyObject *object, bool writable) {
    Py_ssize_t count = c->failed ? 0 : PyObject_Length(object);
    require(c, count > 0);
    held *h = hold(c, count);
    const Py_buffer *view = PyObject_CheckBuffer(object) ? view_of(c, object, writable) : NULL;
    require(c, !view || view->ndim == 3);
    for (Py_ssize_t i = 0; i < count && !c->failed; i++) {
        if (view && i > 0) {
            h->matrices[i] = h->matrices[0];
            h->matrices[i].data += i * view->strides[0];
        } else if (view) {
            h->matrices[0] = last_axes(c, view);
        } else {
            PyObject *item = PySequence_GetItem(object, i);
            c->failed = !item;
            h->matrices[i] = take_matrix(c, item, writable);
            Py_XDECREF(item);
        }
        require(c, same_shape(&h->matrices[i], h->matrices) && h->matrices[i].width == h->matrices->width);
    }
    return c->failed ? (blocks){0} : (blocks){h->matrices, count};
}

static inline PyObject *finish(call *c, int status) {
    while (c->first) {
        held *h = c->first;
        c->first = h->next;
        if (h->view.obj)
            PyBuffer_Release(&h->view);
        free(h);
    }
    if (c->failed)
        return NULL;
    return status < 0 ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

static inline PyObject *names_of(const char *const *names, int count) {
    PyObject *list = PyList_New(count);
    for (int i = 0; list && i < count; i++) {
        PyObject *name = PyUnicode_FromString(names[i]);
        if (!name || PyList_SetItem(list, i, name) < 0)
            Py_CLEAR(list);
    }
    return list;
}

/* For a loop over fewer bytes, handing the GIL to another thread and back costs more than it gains. */
enum { BYTES_WORTH_THE_GIL = 1 << 18 };

/* Runs a loop, without the GIL if it is long, unless the arguments were refused. */
#define RUN(c, loop)                                                                                         \
    ({                                                                                                       \
        int status = 0;                                                                                      \
        if (!(c)->failed) {                                                                                  \
            PyThreadState *state = (c)->bytes >= BYTES_WORTH_THE_GIL ? PyEval_SaveThread() : NULL;           \
            status = (loop);                                                                                 \
            if (state)                                                                                       \
                PyEval_RestoreThread(state);                                                                 \
        }                                                                                                    \
        finish(c, status);                                                                                   \
    })

#endif
