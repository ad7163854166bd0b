/* The loop's program on the Red Pitaya: it maps the registers, keeps time, takes orders and sends rows.
 * All that decides is in the objects that it is linked with. layout.py writes layout.h and explains its fields.
 *
 *   program start ADDRESS   loads board.bin, prints the port at which it listens, and goes on in the background
 *   program find            prints the process id of the program that runs in this folder, if one does
 *
 * Built with -DREHEARSAL, it reaches the registers through the server at REGISTER_HOST and REGISTER_PORT.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "layout.h"

#ifndef KEPT_REPORTS
#define KEPT_REPORTS 16384 /* a power of two */
#endif
#define CLIENTS 8
#define COUNT(array) (sizeof(array) / sizeof *(array))

bool board_warm_up(Board *), board_tick(Board *), board_silence(Board *);

typedef struct { Request request; Order orders[MOST_ORDERS]; } Message;

static Board board;
static Status status;
static Row reports[KEPT_REPORTS * MOST_MODES];
static volatile sig_atomic_t is_signalled;

/* The two threads share a message and its reply. Whoever's turn it is owns both, so the tick never waits. */
static const Message *mail;
static Status reply;
static int is_ticks_turn, has_hung_up;

static void die(const char *what) {
    fprintf(stderr, "%s: %s\n", what, strerror(errno));
    _exit(1);
}

static bool send_all(int socket, const void *bytes, size_t length) {
    for (ssize_t sent; length; bytes = (const char *)bytes + sent, length -= sent)
        if ((sent = send(socket, bytes, length, 0)) <= 0) return false;
    return true;
}

static int open_socket(const char *host, const char *port, int (*attach)(int, const struct sockaddr *, socklen_t)) {
    struct addrinfo wanted = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICHOST}, *place;
    if (getaddrinfo(host, port, &wanted, &place)) die(host);
    int opened = socket(place->ai_family, SOCK_STREAM, 0), yes = 1;
    if (opened < 0 || attach(opened, place->ai_addr, place->ai_addrlen)) die(host);
    setsockopt(opened, IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
    freeaddrinfo(place);
    return opened;
}

/* ---- The registers */

#ifndef REHEARSAL

#define BUS_START 0x40100000
#define BUS_BYTES 0x300000
#ifndef MEMORY_DEVICE
#define MEMORY_DEVICE "/dev/mem"
#endif
static volatile uint32_t *bus;

static void open_bus(void) {
    bus = mmap(NULL, BUS_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, open(MEMORY_DEVICE, O_RDWR | O_SYNC), BUS_START);
    if (bus == MAP_FAILED) die(MEMORY_DEVICE);
}

/* The FPGA refuses bursts and any other width, so this is no memcpy. */
void read_words(uint32_t address, uint32_t count, uint32_t *words) {
    for (volatile uint32_t *word = bus + (address - BUS_START) / 4; count; count--) *words++ = *word++;
}

void write_word(uint32_t address, uint32_t value) { bus[(address - BUS_START) / 4] = value; }
void let_pass(uint32_t cycles) { (void)cycles; }

/* The caller spins. Only a wait of over 5 ms can afford a sleep, from which Linux may wake late. */
static void idle(int64_t cycles) {
    if (cycles > CLOCK_HZ / 200) usleep(1000);
}

/* The tick gets the second core. It takes no real-time priority, since Linux stops a spinning task of that
 * kind for 50 ms in every second. */
static void keep_to_core(int core) {
    cpu_set_t cores;
    CPU_ZERO(&cores);
    CPU_SET(core, &cores);
    sched_setaffinity(0, sizeof cores, &cores);
    setpriority(PRIO_PROCESS, 0, core ? -20 : -10);
    mlockall(MCL_CURRENT);
}

#else

/* A write here asks a model of the FPGA to move its clock on by that many cycles. A real FPGA ignores it. */
#define PASSING_CYCLES 0x40700000

typedef struct { char operation, spare; uint16_t count; uint32_t address; } Header;
static int server;
/* Writes are posted, as on the real bus: they go out with the next read. */
static uint32_t posted[512], posted_words, posted_count;

static void open_bus(void) { server = open_socket(getenv("REGISTER_HOST"), getenv("REGISTER_PORT"), connect); }

static void post(char operation, uint32_t count, uint32_t address) {
    memcpy(posted + posted_words, &(Header){operation, 0, count, address}, sizeof(Header));
    posted_words += 2, posted_count++;
}

static void receive(void *bytes, size_t length) {
    for (ssize_t got; length; bytes = (char *)bytes + got, length -= got) {
#ifdef TCP_QUICKACK /* the server holds each reply back until the one before is acknowledged */
        setsockopt(server, IPPROTO_TCP, TCP_QUICKACK, &(int){1}, sizeof(int));
#endif
        if ((got = recv(server, bytes, length, 0)) <= 0) die("the register server");
    }
}

void read_words(uint32_t address, uint32_t count, uint32_t *words) {
    if (!count) return;
    post('r', count, address);
    if (!send_all(server, posted, 4 * posted_words)) die("the register server");
    receive(posted, posted_count * sizeof(Header));
    receive(words, 4 * count);
    posted_words = posted_count = 0;
}

void write_word(uint32_t address, uint32_t value) {
    post('w', 1, address);
    posted[posted_words++] = value;
}

void let_pass(uint32_t cycles) { write_word(PASSING_CYCLES, cycles); }

static void idle(int64_t cycles) {
    if (cycles > CLOCK_HZ / 1000) cycles = CLOCK_HZ / 1000;
    if (cycles > CLOCK_HZ / 2000) usleep(cycles / (CLOCK_HZ / 1000000)); /* so as not to outrun the wall clock */
    let_pass(cycles);
}

static void keep_to_core(int core) { (void)core; }

#endif

uint32_t read_word(uint32_t address) {
    uint32_t word;
    read_words(address, 1, &word);
    return word;
}

/* Only the counter's low half is read. cycle.py checks the other now and then. */
static int64_t newest_cycle;
int64_t read_cycle(void) { return newest_cycle += (uint32_t)(read_word(COUNTER) - (uint32_t)newest_cycle); }

/* ---- The tick's thread */

static bool is_configured, ends_on_trip;
static int64_t heard_cycle, reports_taken, ticks_a_report = 1, end_cycles = INT64_MAX;

/* Whether a run has joined, has been heard within this time, and has not hung up. */
static bool has_supervisor(int64_t patience_cycles) {
    return status.run && !__atomic_load_n(&has_hung_up, __ATOMIC_RELAXED) && newest_cycle - heard_cycle <= patience_cycles;
}

static void queue(const Order *order) {
    int64_t place = board.order_count++;
    for (; place && board.orders[place - 1].at_s > order->at_s; place--) board.orders[place] = board.orders[place - 1];
    board.orders[place] = *order;
    board.orders[place].coefficients.law_address = (uintptr_t)LAWS[order->coefficients.law_address];
    is_configured |= order->kind == CONFIGURE && order->at_s <= 0;
}

static void obey(const Request *request, const Order *orders) {
    heard_cycle = newest_cycle, ticks_a_report = request->ticks_a_report, ends_on_trip = request->ends_on_trip;
    __atomic_store_n(&has_hung_up, 0, __ATOMIC_RELAXED);
    end_cycles = request->end_s < 1e10 ? (int64_t)(request->end_s * CLOCK_HZ) : INT64_MAX;
    if (request->reports_taken > reports_taken && request->reports_taken <= status.reports_written)
        reports_taken = request->reports_taken;
    if (request->orders_before == status.orders_taken && board.order_count + request->order_count <= MOST_ORDERS) {
        for (int index = 0; index < request->order_count; index++) queue(orders + index);
        status.orders_taken += request->order_count;
    }
    if (request->command == FINISH && !board.ending) board.ending = STOPPED;
}

static void answer_mail(void) {
    if (!__atomic_load_n(&is_ticks_turn, __ATOMIC_ACQUIRE)) return;
    const Request *request = &mail->request;
    if (!is_configured || board.ending) read_cycle(); /* while no tick reads the counter */
    status.is_supervised = has_supervisor(board.patience_cycles + CLOCK_HZ); /* another run waits a second more */
    bool may_join = !status.run || (board.keeps_cooling && !status.is_supervised && !board.ending);
    if (request->command == JOIN && request->identity == board.identity && may_join) {
        status.run = request->run, reports_taken = status.reports_written;
        board.order_count = status.orders_taken = status.orders_obeyed = status.lost_ticks = status.thinned_ticks = 0;
        heard_cycle = newest_cycle, end_cycles = INT64_MAX;
    } else if (request->command != JOIN && request->run == status.run) {
        obey(request, mail->orders);
    }
    int64_t unsent = request->command != JOIN && request->run == status.run ? status.reports_written - reports_taken : 0;
    status.first_report = reports_taken, status.report_count = unsent < MOST_REPORTS ? unsent : MOST_REPORTS;
    status.ending = board.ending, status.has_tripped = board.controls[0].has_tripped;
    reply = status;
    __atomic_store_n(&is_ticks_turn, 0, __ATOMIC_RELEASE);
}

static void acknowledge_orders(void) {
    int count = board.controls[0].next_order;
    for (int index = 0; index < count; index++)
        status.acknowledgements[status.orders_obeyed++ % MOST_ORDERS] =
            (Acknowledgement){board.orders[index].number, board.orders[index].obeyed_s};
    board.order_count -= count, board.controls[0].next_order = 0;
    if (count) memmove(board.orders, board.orders + count, board.order_count * sizeof(Order));
}

/* Copy the rows to where the PC fetches them, as the report of this many ticks. NULL if there is no room.
 * The last place is kept for the run's last report, which says why it tripped. */
static Row *keep(int ticks) {
    if (status.reports_written - reports_taken >= KEPT_REPORTS - !board.ending) {
        status.lost_ticks += ticks;
        return NULL;
    }
    status.thinned_ticks += ticks - 1;
    Row *kept = reports + (status.reports_written++ & (KEPT_REPORTS - 1)) * board.mode_count;
    return memcpy(kept, board.rows, board.mode_count * sizeof(Row));
}

/* A report is its last tick's rows, with the means of its ticks' occupancy and innovation and the worst of their
 * timing. A tick with news ends a report, so no change of state is lost. */
static void report(bool must_end) {
    static struct { double occupancy, innovation; int occupancies, innovations; } sums[MOST_MODES];
    static double lateness_s, duration_s;
    static int ticks;
    int mode_count = board.mode_count;
    if (ticks_a_report == 1 && !ticks) {
        keep(1);
        return;
    }
    for (int index = 0; index < mode_count; index++) {
        const Row *row = board.rows + index;
        if (!isnan(row->occupancy)) sums[index].occupancy += row->occupancy, sums[index].occupancies++;
        if (!isnan(row->innovation)) sums[index].innovation += row->innovation, sums[index].innovations++;
    }
    if (board.rows[0].lateness_s > lateness_s) lateness_s = board.rows[0].lateness_s;
    if (board.rows[0].duration_s > duration_s) duration_s = board.rows[0].duration_s;
    if (++ticks < ticks_a_report && !must_end) return;

    Row *kept = keep(ticks);
    for (int index = 0; kept && index < mode_count; index++) {
        kept[index].occupancy = sums[index].occupancy / sums[index].occupancies;
        kept[index].innovation = sums[index].innovation / sums[index].innovations;
        kept[index].lateness_s = lateness_s, kept[index].duration_s = duration_s;
    }
    memset(sums, 0, sizeof sums);
    ticks = 0, lateness_s = duration_s = 0;
}

/* False if the run has ended instead. */
static bool wait_until(int64_t deadline) {
    for (;;) {
        answer_mail();
        if (is_signalled && !board.ending) board.ending = SIGNALLED;
        if (board.ending) return false;
        idle(deadline > newest_cycle ? deadline - newest_cycle : 0);
        if ((board.cycle = read_cycle()) >= deadline) return true;
    }
}

/* Deadlines are absolute. One that has passed by a whole interval is skipped. */
static void keep_time(void) {
    int64_t interval = board.interval_cycles;
    while (!is_configured && !board.ending && !is_signalled) answer_mail(), usleep(1000);
    while (wait_until(read_cycle() + interval) && !board_warm_up(&board)) {}
    for (int64_t deadline = board.first_cycle = read_cycle() + interval; wait_until(deadline); deadline += interval) {
        if ((board.lateness_cycles = board.cycle - deadline) >= interval) {
            int64_t missed = board.lateness_cycles / interval;
            board.tick += missed, deadline += missed * interval;
        }
        board.controls[0].is_unsupervised = !board.keeps_cooling && !has_supervisor(board.patience_cycles);
        bool has_news = board_tick(&board);
        if (board.ending) return;
        if (has_news) acknowledge_orders();
        if (board.controls[0].has_tripped && ends_on_trip) board.ending = STOPPED;
        if (deadline + interval - board.first_cycle >= end_cycles) board.ending = COMPLETED;
        report(has_news || board.ending);
        status.next_tick = ++board.tick;
    }
}

/* ---- The network's thread */

static struct { int socket; size_t length; Message message; } clients[CLIENTS];

static bool is_well_formed(const Request *request) {
    int64_t wrong_bits = (request->key[0] ^ board.key[0]) | (request->key[1] ^ board.key[1]);
    return !wrong_bits && request->layout == LAYOUT && request->run > 0 && request->end_s > 0 &&
           request->command >= JOIN && request->command <= FINISH && request->ticks_a_report >= 1 &&
           request->ticks_a_report <= 1 << 20 && request->order_count >= 0 && request->order_count <= MOST_ORDERS;
}

static bool are_well_formed(const Order *order, int count) {
    for (; count--; order++) {
        bool is_known = order->kind >= 1 && order->kind <= LAST_KIND && (uint64_t)order->coefficients.law_address < COUNT(LAWS);
        if (!is_known || order->mode < 0 || order->mode >= board.mode_count || isnan(order->at_s)) return false;
    }
    return true;
}

static bool answer(int socket, const Message *message) {
    mail = message;
    __atomic_store_n(&is_ticks_turn, 1, __ATOMIC_RELEASE);
    while (__atomic_load_n(&is_ticks_turn, __ATOMIC_ACQUIRE)) usleep(100);
    size_t first = reply.first_report % KEPT_REPORTS, count = reply.report_count, size = board.mode_count * sizeof(Row);
    size_t before_wrap = count < KEPT_REPORTS - first ? count : KEPT_REPORTS - first;
    return send_all(socket, &reply, sizeof reply) && send_all(socket, (char *)reports + first * size, before_wrap * size) &&
           send_all(socket, reports, (count - before_wrap) * size);
}

/* Take what a client has sent. 1 if that completed a message of the joined run, -1 to hang up, and otherwise 0. */
static int hear(int index) {
    Message *message = &clients[index].message;
    size_t *length = &clients[index].length, wanted = sizeof(Request);
    if (*length >= wanted) wanted += message->request.order_count * sizeof(Order);
    ssize_t got = recv(clients[index].socket, (char *)message + *length, wanted - *length, MSG_DONTWAIT);
    if (got <= 0) return got < 0 && errno == EAGAIN ? 0 : -1;
    if ((*length += got) < sizeof(Request)) return 0;
    if (!is_well_formed(&message->request)) return -1;
    if (*length < sizeof(Request) + message->request.order_count * sizeof(Order)) return 0;
    *length = 0;
    if (!are_well_formed(message->orders, message->request.order_count)) return -1;
    return answer(clients[index].socket, message) ? reply.run == message->request.run : -1;
}

static double wall_s(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* A newcomer takes the oldest place but the run's own, so strangers can neither fill the port nor stall it. */
static void *serve(void *listener) {
    struct pollfd waiting[CLIENTS + 1] = {[CLIENTS] = {(intptr_t)listener, POLLIN, 0}};
    int owner = -1, oldest = 0;
    double heard_s = wall_s();
    keep_to_core(0);
    for (int index = 0; index < CLIENTS; index++) waiting[index] = (struct pollfd){-1, POLLIN, 0};
    for (;;) {
        poll(waiting, CLIENTS + 1, 100);
        for (int index = 0; index < CLIENTS; index++) {
            int outcome = waiting[index].revents ? hear(index) : 0;
            if (outcome > 0) owner = index, heard_s = wall_s();
            if (outcome >= 0) continue;
            close(waiting[index].fd), waiting[index].fd = -1;
            if (index == owner) owner = -1, __atomic_store_n(&has_hung_up, 1, __ATOMIC_RELAXED);
        }
        int socket = waiting[CLIENTS].revents ? accept(waiting[CLIENTS].fd, NULL, NULL) : -1;
        if (socket >= 0) {
            do oldest = (oldest + 1) % CLIENTS; while (oldest == owner);
            if (waiting[oldest].fd >= 0) close(waiting[oldest].fd);
            fcntl(socket, F_SETFL, 0);
            setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &(struct timeval){1, 0}, sizeof(struct timeval));
            waiting[oldest].fd = clients[oldest].socket = socket, clients[oldest].length = 0;
        }
        /* End once the PC has been gone for long, unless a run has begun that is to keep cooling. */
        if (!(board.keeps_cooling && reply.orders_taken) && wall_s() > heard_s + board.lingering_s) is_signalled = 1;
    }
    return NULL;
}

/* ---- Starting */

static void note_signal(int number) { is_signalled = number; }

int main(int count, char **arguments) {
    struct flock lock = {.l_type = F_WRLCK};
    int lock_file = open("lock", O_RDWR | O_CREAT, 0600);
    if (count != 3) {
        if (!fcntl(lock_file, F_GETLK, &lock) && lock.l_type != F_UNLCK) printf("%d\n", (int)lock.l_pid);
        return 0;
    }
    FILE *image = fopen("board.bin", "rb");
    if (!image || fread(&board, sizeof board, 1, image) != 1 || fgetc(image) != EOF || fclose(image)) die("board.bin");
    status = (Status){.layout = LAYOUT, .identity = board.identity, .keeps_cooling = board.keeps_cooling};
    signal(SIGPIPE, SIG_IGN), signal(SIGHUP, SIG_IGN), signal(SIGTERM, note_signal), signal(SIGINT, note_signal);
    if (fork()) return 0; /* the caller waits for the output to close */
    if (setsid() < 0 || fcntl(lock_file, F_SETLK, &lock)) die("another program runs here");

    struct sockaddr_in6 place; /* the port is at the same place for IPv4 */
    int listener = open_socket(arguments[2], "0", bind);
    if (listen(listener, CLIENTS) || getsockname(listener, (void *)&place, &(socklen_t){sizeof place})) die("listening");
    fcntl(listener, F_SETFL, O_NONBLOCK);
    open_bus();
    uint32_t high;
    do high = read_word(COUNTER + 4), newest_cycle = (int64_t)high << 32 | read_word(COUNTER);
    while (high != read_word(COUNTER + 4));
    pthread_t network;
    if ((errno = pthread_create(&network, NULL, serve, (void *)(intptr_t)listener))) die("starting a thread");
    printf("%d\n", ntohs(place.sin6_port)), fflush(stdout);
    int log = open("log", O_WRONLY | O_CREAT, 0600);
    dup2(log, 1), dup2(log, 2);

    keep_to_core(1);
    keep_time();
    board_silence(&board);
    /* It stays to hand over the last rows, until the PC ends it or has been gone for long. */
    while (!is_signalled) answer_mail(), usleep(1000);
    for (int turn = 0; board.ending == SIGNALLED && turn < 200; turn++) answer_mail(), usleep(1000);
    return 0;
}
