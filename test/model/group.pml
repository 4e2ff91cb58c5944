/*
 * The seal of several databases, of which 0 leads. It begins when all are frozen and proved, so any write that a guard lets
 * through from now on is one that the target lacks. The command may be killed between any two steps, though a statement that it
 * has sent goes on. A follower may fail at any time, and lift its freeze. A later command levels them.
 */
#define N 3
#define LIMIT 1
#define NEVER 9

byte now, deadline[N] = LIMIT;
bool sealed[N], written[N];
/* One for the whole server, which every guard sees at once. */
bool cell;
/* The leader's seal is under way, and holds the lock that a lift needs. */
bool sealing;
bool isGone;

#define REFUSES(d) (now < deadline[d] || d > 0 && deadline[d] > 0 && cell)

inline join(d) {
  atomic { if :: deadline[d] == LIMIT && cell -> deadline[d] = NEVER; sealed[d] = true :: else fi }
}

inline liftLeader() {
  atomic { !sealing; if :: !sealed[0] -> deadline[0] = 0 :: else fi }
}

inline lift(d) {
  atomic { if :: !sealed[d] -> deadline[d] = 0 :: else fi }
}

active proctype clock() { now = LIMIT }

proctype guard(byte d) {
  byte moment, seen;
  moment = now;
  seen = deadline[d];
  if
  :: d > 0 && seen > 0 && seen <= moment ->
     if :: cell -> seen = NEVER :: else -> seen = deadline[d] fi
  :: else
  fi;
  if :: moment >= seen -> written[d] = true :: else fi
}

proctype command() {
  bool late;
  if
  :: atomic { deadline[0] == LIMIT -> sealing = true; deadline[0] = NEVER };
     cell = true;
     late = now >= LIMIT;
     if :: late -> cell = false; deadline[0] = LIMIT :: else -> sealed[0] = true fi;
     sealing = false
  :: goto killed
  fi;
  if :: sealed[0] -> join(1) :: goto killed fi;
  if :: join(2) :: goto killed fi;
killed:
  isGone = true
}

proctype failing(byte d) {
  liftLeader();
  if :: sealed[0] -> join(d) :: else -> lift(d) fi
}

proctype level() {
  isGone;
  liftLeader();
  if :: sealed[0] -> join(1); join(2) :: else -> lift(1); lift(2) fi;
  cell = false
}

active proctype promises() {
  bool exact, allOrNone;
  atomic {
    exact = !sealed[0] || !written[0] && !written[1] && !written[2];
    allOrNone = now < LIMIT || sealing ||
                (sealed[0] -> REFUSES(0) && REFUSES(1) && REFUSES(2) : !REFUSES(0) && !REFUSES(1) && !REFUSES(2));
    assert(exact);
    assert(allOrNone)
  }
}

init { atomic { run guard(0); run guard(1); run guard(2); run command(); run failing(1); run level() } }
