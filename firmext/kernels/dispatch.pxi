# Included by every _kernels.pyx: it puts the module on the shared instruction set, and gives it
# Runner, which lends Python's threads to a kernel.

from cpython.exc cimport PyErr_CheckSignals
from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock,
)

from firmext.kernels import runtime

cdef extern from "cpu.h" nogil:
    int fx_isa
    int fx_supports(int isa)
    ctypedef void (*fx_task)(void *job, ptrdiff_t block) noexcept
    ctypedef struct fx_runner:
        void (*share)(fx_runner *runner, fx_task task, void *job, ptrdiff_t blocks) noexcept
        void *owner
        int stopped
    ptrdiff_t fx_blocks(ptrdiff_t count, ptrdiff_t size)

cdef enum:
    _LONGEST_RUN = 512  # blocks between two looks for an interrupt


def _supports(int isa):
    return fx_supports(isa) != 0


def _use(int isa):
    global fx_isa
    fx_isa = isa


runtime.dispatcher.register(_supports, _use)


cdef class _Queue:
    """The blocks of one job. Each thread takes the next run of them until none is left.

    Long runs keep threads off each other's pages of memory, and short ones at the end let them
    finish together.
    """

    cdef fx_task task
    cdef void *job
    cdef ptrdiff_t taken, done, blocks, threads
    cdef PyThread_type_lock lock

    def __cinit__(self):
        self.lock = PyThread_allocate_lock()
        if self.lock == NULL:
            raise MemoryError

    def __dealloc__(self):
        if self.lock != NULL:
            PyThread_free_lock(self.lock)

    cdef bint work(self, ptrdiff_t most) noexcept nogil:
        """Run up to `most` blocks, and return whether any may be left."""
        cdef ptrdiff_t first, block, count = 0
        while True:
            PyThread_acquire_lock(self.lock, WAIT_LOCK)
            self.done += count
            first = self.taken
            count = min(fx_blocks(self.blocks - first, 2 * self.threads), most, _LONGEST_RUN)
            self.taken += count
            PyThread_release_lock(self.lock)
            if count == 0:
                return most == 0
            for block in range(first, first + count):
                self.task(self.job, block)
            most -= count

    cdef void close(self) noexcept nogil:
        """Hand out no more blocks, and wait for those in progress: the job is about to vanish."""
        cdef bint busy = True
        while busy:
            PyThread_acquire_lock(self.lock, WAIT_LOCK)
            self.blocks = self.taken
            busy = self.done < self.taken
            PyThread_release_lock(self.lock)

    def help(self):
        cdef ptrdiff_t most = self.blocks
        with nogil:
            self.work(most)


cdef void _share(fx_runner *runner, fx_task task, void *job, ptrdiff_t blocks) noexcept with gil:
    cdef _Queue queue = None
    cdef bint more = blocks > 0
    try:
        PyErr_CheckSignals()
        if more:
            queue = _Queue()
            queue.task, queue.job, queue.blocks = task, job, blocks
            queue.threads = runtime.threads()
            runtime.call_helpers(queue.help)
        while more:
            with nogil:
                more = queue.work(_LONGEST_RUN)
            PyErr_CheckSignals()
    except BaseException as error:
        (<Runner>runner.owner).error = error
        runner.stopped = 1
    if queue is not None:
        with nogil:
            queue.close()


cdef class Runner:
    """Use as `with Runner() as runner:` and pass &runner.c to kernels.

    Leaving the block raises whatever stopped them, such as KeyboardInterrupt.
    """

    cdef fx_runner c
    cdef object error

    def __cinit__(self):
        self.c.share, self.c.owner, self.c.stopped = _share, <void *>self, 0

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self.error is not None:
            raise self.error


cdef int require(bint holds, str need) except -1:
    """Guard a kernel's memory. A failure is a bug in our own caller, not a user's error."""
    if not holds:
        raise ValueError(f"The kernel needs {need}")
    return 0
