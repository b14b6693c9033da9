from libc.math cimport ceil, exp, fabs, floor, isfinite, isnan, log, sqrt

ctypedef long long Int
ctypedef bint Bool
ctypedef double[::1] Doubles
ctypedef double[:, ::1] Doubles2
ctypedef double[:, :, ::1] Doubles3
ctypedef const double[::1] ConstDoubles
ctypedef const double[:, ::1] ConstDoubles2
ctypedef long long[::1] Ints
ctypedef long long[:, ::1] Ints2
ctypedef const long long[::1] ConstInts
ctypedef unsigned long long[::1] Unsigneds
ctypedef unsigned char[::1] Flags
ctypedef unsigned char[:, ::1] Flags2
ctypedef const unsigned char[::1] ConstFlags
