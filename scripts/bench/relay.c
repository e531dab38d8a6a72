// A slow link between loopback sockets. It is in C because Node's timers cannot wait for half a millisecond.
// Usage: relay LISTEN TARGET ROUND_TRIP_MS MEGABITS_PER_SECOND
// An address is the absolute path of a Unix socket, or a TCP port of 127.0.0.1; LISTEN may be 0 for any port.
// It prints its address, answers each line of input with "BYTES_SENT BYTES_FETCHED", and ends when its input does.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <math.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum { MAX_FLOWS = 512 };
// How much may wait for the wire, in seconds: enough to keep it busy when this process wakes late.
static const double QUEUE = 0.004;

// A packet of no bytes is the end of its flow.
struct packet { struct packet *next; double due; size_t length, delivered; char bytes[]; };
// One direction of a connection. Even flows go to the target, and flow i ^ 1 is the way back of flow i.
static struct flow { int from; double opens; size_t held; bool ended, stalled; struct packet *first, *last; } flows[MAX_FLOWS];
// One direction of the link, shared by all connections.
static struct wire { double idle_from; unsigned long long bytes; } wires[2];
static int flow_count;
static double round_trip, bytes_per_second;
static size_t packet_bytes, window_bytes;

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

// Binds or connects a new socket. Returns -1 if that fails.
static int open_socket(const char *address, bool listens) {
  struct sockaddr_un path = {.sun_family = AF_UNIX};
  struct sockaddr_in port = {.sin_family = AF_INET, .sin_port = htons(atoi(address)), .sin_addr = {htonl(INADDR_LOOPBACK)}};
  bool is_path = address[0] == '/';
  if (strlen(address) >= sizeof path.sun_path) errx(1, "%s is too long for a socket; shorten TMPDIR", address);
  strcpy(path.sun_path, address);
  struct sockaddr *name = is_path ? (struct sockaddr *)&path : (struct sockaddr *)&port;
  socklen_t length = is_path ? sizeof path : sizeof port;
  int fd = socket(name->sa_family, SOCK_STREAM, 0);
  // Accepted sockets inherit this.
  if (!is_path) setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
  if (listens ? bind(fd, name, length) || listen(fd, MAX_FLOWS) : connect(fd, name, length)) {
    warn("%s", address);
    close(fd);
    return -1;
  }
  if (listens) {
    getsockname(fd, name, &length);
    is_path ? printf("%s\n", address) : printf("%d\n", ntohs(port.sin_port));
  }
  return fd;
}

// As after TCP's handshake, the client may speak after one round trip, and the server half of one later.
static void admit(int listener, const char *target) {
  int client = accept(listener, NULL, NULL);
  if (client < 0) err(1, "accept");
  int server = open_socket(target, false);
  if (server < 0) return (void)close(client);
  flows[flow_count++] = (struct flow){.from = client, .opens = now() + round_trip};
  flows[flow_count++] = (struct flow){.from = server, .opens = now() + round_trip * 1.5};
}

static void receive(int index) {
  struct flow *flow = &flows[index];
  struct wire *wire = &wires[index & 1];
  double arrived = now();
  struct packet *packet = malloc(sizeof *packet + packet_bytes);
  if (!packet) err(1, "malloc");
  ssize_t length = recv(flow->from, packet->bytes, packet_bytes, MSG_DONTWAIT);
  if (length < 0 && errno == EAGAIN) return free(packet);
  if (length <= 0) flow->ended = true, length = 0;
  wire->idle_from = fmax(wire->idle_from, arrived) + length / bytes_per_second;
  wire->bytes += length;
  *packet = (struct packet){.due = wire->idle_from + round_trip / 2, .length = length};
  packet = realloc(packet, sizeof *packet + length);
  *(flow->first ? &flow->last->next : &flow->first) = packet;
  flow->last = packet;
  flow->held += length;
}

static void deliver(int index) {
  struct flow *flow = &flows[index];
  int to = flows[index ^ 1].from;
  for (struct packet *packet; (packet = flow->first) && packet->due <= now();) {
    size_t left = packet->length - packet->delivered;
    ssize_t sent = left ? send(to, packet->bytes + packet->delivered, left, MSG_DONTWAIT | MSG_NOSIGNAL) : shutdown(to, SHUT_WR);
    flow->stalled = sent < 0 ? errno == EAGAIN : (size_t)sent < left;
    if (flow->stalled) return (void)(packet->delivered += sent < 0 ? 0 : sent);
    // Nobody listens any more, so the sender must not go on for ever.
    if (sent < 0) flow->ended = true;
    flow->held -= packet->length;
    flow->first = packet->next;
    free(packet);
  }
}

static void close_finished(void) {
  for (int i = flow_count - 2; i >= 0; i -= 2) {
    if (!flows[i].ended || flows[i].first || !flows[i + 1].ended || flows[i + 1].first) continue;
    close(flows[i].from);
    close(flows[i + 1].from);
    flow_count -= 2;
    memmove(&flows[i], &flows[flow_count], 2 * sizeof *flows);
  }
}

// Fills in what to watch on each flow's socket, and returns when to wake if none of it happens.
static double plan(struct pollfd *watches) {
  double time = now(), wake = time + 60;
  for (int i = 0; i < flow_count; i++) {
    struct flow *flow = &flows[i];
    double may_read = flow->ended || flow->held >= window_bytes ? INFINITY : fmax(flow->opens, wires[i & 1].idle_from - QUEUE);
    short events = (may_read <= time ? POLLIN : 0) | (flows[i ^ 1].stalled ? POLLOUT : 0);
    watches[i] = (struct pollfd){.fd = events ? flow->from : -1, .events = events};
    if (may_read > time) wake = fmin(wake, may_read);
    if (flow->first && !flow->stalled) wake = fmin(wake, flow->first->due);
  }
  return wake;
}

int main(int count, char **args) {
  if (count != 5) errx(2, "usage: relay LISTEN TARGET ROUND_TRIP_MS MEGABITS_PER_SECOND");
  round_trip = atof(args[3]) / 1e3;
  bytes_per_second = atof(args[4]) * 1e6 / 8;
  if (!(round_trip >= 0 && bytes_per_second > 0)) errx(2, "the round trip must be 0 or more, and the bandwidth above 0");
  packet_bytes = fmin(fmax(bytes_per_second * 0.0005, 16384), 65536);
  window_bytes = bytes_per_second * (round_trip + QUEUE) + (1 << 20);
  prctl(PR_SET_TIMERSLACK, 1);
  setlinebuf(stdout);
  int listener = open_socket(args[1], true);
  if (listener < 0) return 1;

  for (;;) {
    struct pollfd all[2 + MAX_FLOWS], *watches = all + 2;
    all[0] = (struct pollfd){.fd = STDIN_FILENO, .events = POLLIN};
    all[1] = (struct pollfd){.fd = flow_count < MAX_FLOWS ? listener : -1, .events = POLLIN};
    double wake = plan(watches), wait = fmax(wake - now(), 0);
    if (ppoll(all, 2 + flow_count, &(struct timespec){wait, fmod(wait, 1) * 1e9}, NULL) < 0) err(1, "ppoll");
    // One packet from each in turn shares the wire fairly.
    for (int i = 0; i < flow_count; i++)
      if (watches[i].events & POLLIN && watches[i].revents & ~POLLOUT) receive(i);
    for (int i = 0; i < flow_count; i++) deliver(i);
    close_finished();
    if (all[1].revents) admit(listener, args[2]);
    if (all[0].revents) {
      char input;
      if (read(STDIN_FILENO, &input, 1) < 1) return 0;
      if (input == '\n') printf("%llu %llu\n", wires[0].bytes, wires[1].bytes);
    }
  }
}
