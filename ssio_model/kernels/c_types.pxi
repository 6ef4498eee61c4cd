# What the names of `c_types.py` mean in C.

cimport cython
from cython cimport address
from libc.math cimport copysign, cos, erfc, exp, expm1, fabs, floor, log, log1p, pow, sin, sqrt

ctypedef float Single
ctypedef unsigned long long Bits
ctypedef double[::1] Vector
ctypedef double[:, ::1] Matrix
ctypedef double[:, :, ::1] Cube
ctypedef float[::1] SingleVector
ctypedef float[:, ::1] SingleMatrix
ctypedef Py_ssize_t[::1] IntVector
ctypedef Py_ssize_t[:, ::1] IntMatrix
ctypedef Py_ssize_t[:, :, ::1] IntCube
ctypedef double* Line
ctypedef float* SingleLine
ctypedef Py_ssize_t* IntLine

ctypedef fused Real:
    float
    double


cdef inline Py_ssize_t whole(double number) noexcept nogil:
    return <Py_ssize_t>number


cdef union Pun:
    double number
    Bits bits


cdef inline Bits bits_of(double number) noexcept nogil:
    cdef Pun pun
    pun.number = number
    return pun.bits


cdef inline double from_bits(Bits bits) noexcept nogil:
    cdef Pun pun
    pun.bits = bits
    return pun.number


