/* Counts what a process sends, through MPI's profiling interface. It is preloaded. */
#include <mpi.h>

/* BY_RANK counts the collectives whose result has an entry for each rank. */
enum { MESSAGES, BYTES, COLLECTIVES, LARGEST, ALL_TO_ALL, BY_RANK, KINDS };
long counts[KINDS];

typedef const void *In;
typedef const int *Ints;
typedef MPI_Datatype Type;
typedef MPI_Comm Comm;
typedef MPI_Request *Request;

static long bytes(long count, Type type) {
  int size;
  PMPI_Type_size(type, &size);
  return count * size;
}

static void message(long size) { counts[MESSAGES]++, counts[BYTES] += size; }

static void collective(int kind, long size) {
  counts[kind]++;
  if (size > counts[LARGEST]) counts[LARGEST] = size;
}

static void to_neighbours(Comm comm, Ints each, int all, Type type) {
  int sources, destinations, weighted;
  PMPI_Dist_graph_neighbors_count(comm, &sources, &destinations, &weighted);
  for (int i = 0; i < destinations; i++) message(bytes(each ? each[i] : all, type));
}

/* Persistent requests, newest last. Receives are listed too, since handles are used again. */
enum { ROOM = 1 << 16 };
static struct {
  MPI_Request request;
  long size;
} known[ROOM];
static int used;

static int remember(int status, Request request, long size) {
  known[used % ROOM].request = *request, known[used++ % ROOM].size = size;
  return status;
}

static void start(int count, Request requests) {
  for (int i = 0; i < count; i++)
    for (int k = used - 1; k >= 0 && k >= used - ROOM; k--)
      if (known[k % ROOM].request == requests[i]) {
        if (known[k % ROOM].size >= 0) message(known[k % ROOM].size);
        break;
      }
}

#define COUNT(name, note, parameters, arguments)                                                   \
  int MPI_##name parameters { return note, PMPI_##name arguments; }

#define WITH_COUNTS(suffix, Count)                                                                 \
  COUNT(Send##suffix, message(bytes(n, t)), (In a, Count n, Type t, int to, int tag, Comm c),      \
        (a, n, t, to, tag, c))                                                                     \
  COUNT(Isend##suffix, message(bytes(n, t)),                                                       \
        (In a, Count n, Type t, int to, int tag, Comm c, Request r), (a, n, t, to, tag, c, r))     \
  COUNT(Issend##suffix, message(bytes(n, t)),                                                      \
        (In a, Count n, Type t, int to, int tag, Comm c, Request r), (a, n, t, to, tag, c, r))     \
  COUNT(Allreduce##suffix, collective(COLLECTIVES, bytes(n, t)),                                   \
        (In a, void *b, Count n, Type t, MPI_Op op, Comm c), (a, b, n, t, op, c))                  \
  COUNT(Bcast##suffix, collective(COLLECTIVES, bytes(n, t)),                                       \
        (void *a, Count n, Type t, int root, Comm c), (a, n, t, root, c))                          \
  COUNT(Allgather##suffix, collective(BY_RANK, bytes(m, u)),                                       \
        (In a, Count n, Type t, void *b, Count m, Type u, Comm c), (a, n, t, b, m, u, c))          \
  COUNT(Alltoall##suffix, collective(ALL_TO_ALL, bytes(m, u)),                                     \
        (In a, Count n, Type t, void *b, Count m, Type u, Comm c), (a, n, t, b, m, u, c))          \
  int MPI_Send_init##suffix(In a, Count n, Type t, int to, int tag, Comm c, Request r) {           \
    return remember(PMPI_Send_init##suffix(a, n, t, to, tag, c, r), r, bytes(n, t));               \
  }                                                                                                \
  int MPI_Recv_init##suffix(void *a, Count n, Type t, int from, int tag, Comm c, Request r) {      \
    return remember(PMPI_Recv_init##suffix(a, n, t, from, tag, c, r), r, -1);                      \
  }

WITH_COUNTS(, int)
#if MPI_VERSION >= 4
WITH_COUNTS(_c, MPI_Count)
#endif

COUNT(Start, start(1, r), (Request r), (r))
COUNT(Startall, start(n, r), (int n, MPI_Request r[]), (n, r))
COUNT(Barrier, collective(COLLECTIVES, 0), (Comm c), (c))
COUNT(Ibarrier, collective(COLLECTIVES, 0), (Comm c, Request r), (c, r))
COUNT(Comm_dup, collective(COLLECTIVES, 0), (Comm c, Comm *made), (c, made))
COUNT(Dist_graph_create_adjacent, collective(COLLECTIVES, 0),
      (Comm c, int n, Ints a, Ints v, int m, Ints b, Ints w, MPI_Info i, int order, Comm *made),
      (c, n, a, v, m, b, w, i, order, made))
COUNT(Iallreduce, collective(COLLECTIVES, bytes(n, t)),
      (In a, void *b, int n, Type t, MPI_Op op, Comm c, Request r), (a, b, n, t, op, c, r))
COUNT(Iexscan, collective(COLLECTIVES, bytes(n, t)),
      (In a, void *b, int n, Type t, MPI_Op op, Comm c, Request r), (a, b, n, t, op, c, r))
COUNT(Exscan, collective(COLLECTIVES, bytes(n, t)),
      (In a, void *b, int n, Type t, MPI_Op op, Comm c), (a, b, n, t, op, c))
COUNT(Reduce_scatter_block, collective(BY_RANK, bytes(n, t)),
      (In a, void *b, int n, Type t, MPI_Op op, Comm c), (a, b, n, t, op, c))
COUNT(Allgatherv, collective(BY_RANK, bytes(n, t)),
      (In a, int n, Type t, void *b, Ints m, Ints e, Type u, Comm c), (a, n, t, b, m, e, u, c))
COUNT(Gatherv, collective(BY_RANK, bytes(n, t)),
      (In a, int n, Type t, void *b, Ints m, Ints e, Type u, int root, Comm c),
      (a, n, t, b, m, e, u, root, c))
COUNT(Alltoallv, collective(ALL_TO_ALL, 0),
      (In a, Ints n, Ints d, Type t, void *b, Ints m, Ints e, Type u, Comm c),
      (a, n, d, t, b, m, e, u, c))
COUNT(Ialltoall, collective(ALL_TO_ALL, bytes(m, u)),
      (In a, int n, Type t, void *b, int m, Type u, Comm c, Request r), (a, n, t, b, m, u, c, r))
COUNT(Neighbor_alltoall, to_neighbours(c, 0, n, t),
      (In a, int n, Type t, void *b, int m, Type u, Comm c), (a, n, t, b, m, u, c))
COUNT(Ineighbor_alltoall, to_neighbours(c, 0, n, t),
      (In a, int n, Type t, void *b, int m, Type u, Comm c, Request r), (a, n, t, b, m, u, c, r))
COUNT(Neighbor_alltoallv, to_neighbours(c, n, 0, t),
      (In a, Ints n, Ints d, Type t, void *b, Ints m, Ints e, Type u, Comm c),
      (a, n, d, t, b, m, e, u, c))
COUNT(Ineighbor_alltoallv, to_neighbours(c, n, 0, t),
      (In a, Ints n, Ints d, Type t, void *b, Ints m, Ints e, Type u, Comm c, Request r),
      (a, n, d, t, b, m, e, u, c, r))
