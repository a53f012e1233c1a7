/* A context manager that changes a thread's state and puts it back, whatever exception lands when.
 *
 * Python runs signal handlers only between the instructions of Python code. So a handler can cut short
 * an `__enter__` or `__exit__` that is written in Python, but not one that is written here.
 * This file builds for any processor.
 */
#include <pyconfig.h>
#ifndef Py_GIL_DISABLED /* the free-threaded build has no limited API */
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>

#include <fenv.h>
#include <stdbool.h>
#include <string.h>

typedef struct {
    PyObject_HEAD
    PyObject *variable; /* a ContextVar */
    PyObject *value;    /* what it holds inside */
    PyObject *token;    /* undoes that; NULL outside */
    bool sets_environment;
    fenv_t inside;
    fenv_t outside;
} scope;

static PyObject *scope_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords) {
    PyObject *variable, *value, *environment = NULL;
    if (!PyArg_ParseTuple(arguments, "OO|S", &variable, &value, &environment))
        return NULL;
    if (keywords || (environment && PyBytes_Size(environment) != sizeof(fenv_t))) {
        PyErr_SetString(PyExc_ValueError, "Scope takes a variable, a value, and perhaps an environment");
        return NULL;
    }
    scope *self = (scope *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->variable = Py_NewRef(variable);
    self->value = Py_NewRef(value);
    self->sets_environment = environment != NULL;
    if (environment)
        memcpy(&self->inside, PyBytes_AsString(environment), sizeof(fenv_t));
    return (PyObject *)self;
}

static void scope_dealloc(PyObject *object) {
    scope *self = (scope *)object;
    PyTypeObject *type = Py_TYPE(object);
    Py_DECREF(self->variable);
    Py_DECREF(self->value);
    Py_XDECREF(self->token);
    ((freefunc)PyType_GetSlot(type, Py_tp_free))(object);
    Py_DECREF(type);
}

static PyObject *scope_enter(PyObject *object, PyObject *unused) {
    scope *self = (scope *)object;
    if (self->token) {
        PyErr_SetString(PyExc_RuntimeError, "this scope is already entered");
        return NULL;
    }
    self->token = PyObject_CallMethod(self->variable, "set", "(O)", self->value);
    if (!self->token)
        return NULL;
    if (self->sets_environment) {
        fegetenv(&self->outside);
        fesetenv(&self->inside);
    }
    Py_RETURN_NONE;
}

static PyObject *scope_exit(PyObject *object, PyObject *exception) {
    scope *self = (scope *)object;
    if (!self->token) {
        PyErr_SetString(PyExc_RuntimeError, "this scope was not entered");
        return NULL;
    }
    if (self->sets_environment)
        fesetenv(&self->outside);
    PyObject *none = PyObject_CallMethod(self->variable, "reset", "(O)", self->token);
    Py_CLEAR(self->token);
    return none;
}

static PyObject *scope_is_entered(PyObject *object, void *unused) {
    return PyBool_FromLong(((scope *)object)->token != NULL);
}

static PyObject *present_environment(PyObject *module, PyObject *unused) {
    fenv_t present;
    memset(&present, 0, sizeof present);
    fegetenv(&present);
    return PyBytes_FromStringAndSize((const char *)&present, sizeof present);
}

/* The environment in which a C program starts. It also has flush-to-zero and denormals-are-zero off. */
static PyObject *default_environment(PyObject *module, PyObject *unused) {
    fenv_t outside;
    fegetenv(&outside);
    fesetenv(FE_DFL_ENV);
#if defined(__GNUC__) && defined(__aarch64__)
    /* The C library leaves some of ARM's modes as they are, such as a format of float16 that has no infinity. */
    __asm__ volatile("msr fpcr, xzr" : : : "memory");
#endif
    PyObject *environment = present_environment(module, NULL);
    fesetenv(&outside);
    return environment;
}

static PyMethodDef scope_methods[] = {
    {"__enter__", scope_enter, METH_NOARGS, NULL},
    {"__exit__", scope_exit, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyGetSetDef scope_properties[] = {
    {"is_entered", scope_is_entered, NULL, NULL, NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyType_Slot scope_slots[] = {
    {Py_tp_new, scope_new},
    {Py_tp_dealloc, scope_dealloc},
    {Py_tp_methods, scope_methods},
    {Py_tp_getset, scope_properties},
    {0, NULL},
};

static PyType_Spec scope_spec = {
    .name = "rsmatmul.runtime._scope.Scope",
    .basicsize = sizeof(scope),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .slots = scope_slots,
};

static int add_type(PyObject *module) {
    PyObject *type = PyType_FromSpec(&scope_spec);
    int status = PyModule_AddObjectRef(module, "Scope", type);
    Py_XDECREF(type);
    return status;
}

static PyMethodDef functions[] = {
    {"present_environment", present_environment, METH_NOARGS, NULL},
    {"default_environment", default_environment, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot module_slots[] = {
    {Py_mod_exec, add_type},
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED}, /* a scope belongs to one thread */
#endif
    {0, NULL},
};

static PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "_scope",
    .m_methods = functions,
    .m_slots = module_slots,
};

PyMODINIT_FUNC PyInit__scope(void) { return PyModuleDef_Init(&definition); }
