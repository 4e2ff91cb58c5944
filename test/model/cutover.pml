/*
 * A cutover and its rollback, in every order that the command, the servers, the application, the watchdogs and the
 * clock can take. Comments give the names that the steps have in `src`.
 *
 * Side 0 is the source and side 1 the target. Way 0 is the cutover and way 1 the rollback, so a way leaves the side of
 * its own number. Time is the number of deadlines that have passed.
 *
 * Define WRITES, the number that the application makes; PGBOUNCER, as 0 or 1; and MISHAPS, the number of kills, lost
 * connections, expired freezes and the like in one history. CONSUMER is 0 for none; 1 for a subscriber, with the source's
 * WAL position the higher; and 2 for one with the target's the higher.
 *
 * It takes for granted that:
 *  - no client is sent to the target before the source is sealed;
 *  - PgBouncer gets a command at once or never, and gets PAUSE before the watchdog is due;
 *  - at most two watchdogs run at once;
 *  - a watchdog that is due releases the clients before the next cutover is ready, and has gone before a rollback;
 *  - only rcdml disables the subscription or points it elsewhere, though it may be as slow as it likes.
 */

#define NEVER 255

mtype = { SYNCING, RECORDED, MERGED, LIVE, NOTE_PAUSE, FREEZE, SEAL, DONE, HANDOVER, KILLED };
mtype = { LOOK, DECIDE, RESUME, LOCK, LOCK_FAILED, ACT, LIFT, UNSEAL, POINT, RELEASE, FINISH };
mtype = { WAITING, MOVING, HANDED, STAYS };

#if CONSUMER == 1
#define SOURCE_AHEAD 2
#else
#define SOURCE_AHEAD 0
#endif
#if CONSUMER == 2
#define TARGET_AHEAD 2
#else
#define TARGET_AHEAD 0
#endif

byte now, lastDeadline, mishaps;

/* On the side that is left: the sequences of the schema rcdml, and the lock of TAKE_TURN. */
byte deadline[2], pause[2];
bool sealed[2], turn;

/* On the side that is filled: rcdml.migration. */
mtype phase[2] = SYNCING;
byte recorded[2], marker[2];
byte merged[2] = { SOURCE_AHEAD, 0 };
bool carried[2], switched[2];

/* Changes in each side's WAL, rows in its table, and writes that the application was told have committed. */
byte wal[2] = { SOURCE_AHEAD, TARGET_AHEAD };
byte rows[2], acknowledged;
bool writing[2], pooled;

/* Without PgBouncer, `route` is what a command, a list of hosts or the operator has made of the application's URL. */
bool paused, route;

/* The consumer's slot on each side; its subscription, with the position that it has stored; and the rows that it has had. */
bool hasSlot[2] = { 1, 0 };
bool reads, running = true;
byte confirmed[2] = { SOURCE_AHEAD, 0 };
byte origin = SOURCE_AHEAD, got;
/* selection.handovers */
mtype handover[2];
byte oldEnd[2], newStart[2];

/* The command, and a statement of its that is under way. That can outlive it, and keeps the runner's lock until it ends. */
bool way, connected, operatorHasLeft;
mtype request;
byte asked;

/* `keep` and `backstop` are the next steps of its two loops. */
typedef Watch { byte pause; mtype news, keep, backstop; bool knowsSeal, knewSeal, toldSeal, hasLock };
Watch watchdog[2];
/* A watchdog has lost the source for good, or a freeze that was taken over has none. */
bool unwatched;

#define frozen(side) (now < deadline[side])
#define torn(side) (deadline[side] == NEVER && !sealed[side])
/* rcdml.target_guard() */
#define isOpen(side) (side == 0 || carried[0] || phase[0] == LIVE)
#define writable(side) (!frozen(side) && isOpen(side))
#define IN_USE (sealed[0] && !sealed[1])
#define UNLOCKED (!connected && !request && !watchdog[0].hasLock && !watchdog[1].hasLock)
#define MISHAP mishaps < MISHAPS -> mishaps++

/* The promises. Spin names the one that is broken. */
bool exact = true, oneWriter = true, released = true, backByItself = true, finishes = true, delivered = true;
#define promise(name, holds) name = (holds); assert(name)

inline liftFreeze(side) {
  atomic { !turn -> if :: !sealed[side] -> deadline[side] = 0 :: else fi }
}

inline readFreeze(side) {
  atomic { !turn -> if :: torn(side) -> deadline[side] = 0 :: else fi }
}

inline resumeOntoSource(side, isOurs) {
  atomic { !turn -> if :: pause[side] && isOurs && !frozen(side) -> paused = false; pause[side] = 0 :: else fi }
}

inline endTransaction() {
  writing[side] = false; pooled = false; side = 0
}

/* One transaction after another, through the route or straight to a side that is or was in use. */
active proctype Application() {
  byte moment;
  bool side;
end:
  do
  :: atomic {
       acknowledged < WRITES && !operatorHasLeft ->
       if
       :: !paused -> side = route; pooled = PGBOUNCER
       :: side = 0
       :: sealed[0] -> side = 1
       fi;
       writing[side] = true;
       /* rcdml.guard() reads the clock, and then the deadline. */
       moment = now
     };
     if
     :: atomic { moment >= deadline[side] && isOpen(side) -> moment = 0 };
        d_step { wal[side]++; rows[side]++; acknowledged++; endTransaction() }
     :: d_step { moment < deadline[side] || !isOpen(side) -> moment = 0; endTransaction() }
     fi
  od
}

active proctype Clock() {
end:
  do
  :: atomic { now < lastDeadline && (now + 1 < lastDeadline || operatorHasLeft || sealed[way]) -> now++ }
  :: atomic { now + 1 == lastDeadline && !operatorHasLeft && !sealed[way] && MISHAP; now++ }
  od
}

active proctype Backend() {
  bool late;
end:
  do
  :: atomic { request && !connected -> request = 0; asked = 0 }
  :: atomic { request == NOTE_PAUSE && !turn -> pause[way] = asked; request = 0; asked = 0 }
  :: atomic {
       request == FREEZE && !turn ->
       if :: !frozen(way) -> deadline[way] = asked :: else fi;
       request = 0; asked = 0
     }
  /* rcdml.seal(). setval is not transactional, so others see each step. */
  :: atomic { request == SEAL && !turn -> turn = true };
     if
     :: !sealed[way] && deadline[way] == asked ->
        deadline[way] = NEVER;
        late = now >= asked;
        if
        :: late -> deadline[way] = asked
        :: !late -> sealed[way] = true
        /* The server crashes. */
        :: atomic { MISHAP; connected = false }
        fi
     :: else
     fi;
     atomic { turn = false; request = 0; asked = 0; late = false }
  od
}

inline dismiss(one) {
  one.pause = 0; one.news = 0; one.keep = 0; one.backstop = 0;
  one.knowsSeal = false; one.knewSeal = false; one.toldSeal = false; one.hasLock = false
}

/* Watch.letGo(), a step at a time. */
#define LET_GO (!me.knowsSeal -> RELEASE : (way == 1 -> UNSEAL : POINT))
inline letGo(at) {
  if
  :: at == UNSEAL && !turn -> deadline[0] = 0; at = POINT
  :: at == POINT -> route = 1 - way; at = RELEASE
  :: at == RELEASE -> paused = false; at = FINISH
  fi
}

/* Its two loops run side by side. Where one would look again and find the same, this waits. */
#define me watchdog[_pid - 3]
/* Once it is told of the seal it may be due at any moment. */
#define OVERDUE (me.pause && now >= me.pause || me.toldSeal)
#define SUPERSEDED (pause[way] != me.pause)
active [2] proctype Watchdog() {
end:
  do
  :: atomic {
       if
       /* Watch.keep() */
       :: me.keep == LOOK && (me.news || OVERDUE) ->
          if
          :: SUPERSEDED -> dismiss(me)
          :: !SUPERSEDED -> me.keep = DECIDE
          :: MISHAP; me.keep = 0; unwatched = true
          fi
       :: me.keep == DECIDE && SUPERSEDED -> me.keep = LOOK
       :: me.keep == DECIDE && !turn && (!frozen(way) || torn(way)) -> readFreeze(way); me.keep = RESUME
       :: me.keep == DECIDE && !turn && sealed[way] -> me.knowsSeal = true; me.keep = LOCK
       :: me.keep == DECIDE && !turn && frozen(way) && !sealed[way] && me.news == KILLED -> me.keep = LOCK
       :: me.keep == RESUME && !turn ->
          resumeOntoSource(way, !SUPERSEDED);
          if :: SUPERSEDED -> dismiss(me) :: else -> me.keep = LOOK fi
       :: me.keep == LOCK && UNLOCKED -> me.hasLock = true; me.keep = ACT
       :: me.keep == LOCK && !UNLOCKED -> me.keep = (me.knowsSeal && OVERDUE -> ACT : LOCK_FAILED)
       :: me.keep == LOCK_FAILED && (UNLOCKED || OVERDUE) -> me.keep = LOOK
       :: me.keep == ACT -> if :: SUPERSEDED -> dismiss(me) :: else -> me.keep = (me.knowsSeal -> LET_GO : LIFT) fi
       :: me.keep == LIFT && !turn -> liftFreeze(way); me.hasLock = false; me.keep = LOOK
       :: letGo(me.keep)
       :: me.keep == FINISH -> pause[way] = 0; dismiss(me)

       /* Watch.backstop(). Unless it knew of the seal, it then gives the source ten more minutes to answer. */
       :: !me.backstop && OVERDUE -> me.knewSeal = me.knowsSeal; me.backstop = LET_GO
       :: letGo(me.backstop)
       :: me.backstop == FINISH && (me.knewSeal || !me.keep) -> dismiss(me)
       fi
     }
  od
}

/* The command's own watchdog is the one that has had no news. */
#define OURS(slot) (watchdog[slot].pause && !watchdog[slot].news)
#define HAS_WATCHDOG (OURS(0) || OURS(1))

inline brief() {
  !watchdog[0].pause || !watchdog[1].pause;
  slot = watchdog[0].pause > 0;
  watchdog[slot].pause = ours;
  watchdog[slot].keep = LOOK;
  slot = 0
}

inline tell(what) {
  if
  :: HAS_WATCHDOG ->
     slot = OURS(1);
     if :: what == DONE -> dismiss(watchdog[slot]) :: else -> watchdog[slot].news = what fi;
     slot = 0
  :: else
  fi
}

inline noteSeal() {
  held = false;
  if :: HAS_WATCHDOG -> watchdog[OURS(1)].knowsSeal = true; watchdog[OURS(1)].toldSeal = true :: else fi
}

inline resume() {
  atomic { resumeOntoSource(way, true); if :: pause[way] == 0 -> tell(DONE) :: else fi }
}

inline mergeUpTo(position) {
  if
  :: position > merged[way] ->
     rows[1 - way] = rows[1 - way] + position - merged[way];
     wal[1 - way] = wal[1 - way] + position - merged[way];
     merged[way] = position
  :: else
  fi
}

#define QUIET (!watchdog[0].pause && !watchdog[1].pause && !request && !writing[0] && !writing[1])
/* What no longer matters is forgotten, so that many cutovers lead to the same rollback. */
inline turnRound() {
  way = 1;
  if
  :: !CONSUMER -> wal[1] = wal[1] - merged[1]; merged[1] = 0; wal[0] = 0
  :: handover[0] == WAITING -> handover[0] = STAYS; hasSlot[1] = false /* keepOnSource */
  :: else
  fi;
  merged[0] = 0; marker[0] = 0; recorded[0] = 0; pause[0] = 0;
  now = 0; lastDeadline = 0; refusals = 0; unwatched = unwatched && !switched[0]
}

/* A kill, a lost connection or any other failure can come before each step, and while a statement is under way. */
#define step(work) if :: atomic { work } :: atomic { MISHAP; goto broken } fi
#define ask(what, argument) \
  step(request = what; asked = argument); step(!request; if :: !connected -> goto broken :: else fi)
#define handOver if :: skip :: atomic { MISHAP; tell(HANDOVER); goto ended } fi

#define PENDING(which) (handover[which] == WAITING || handover[which] == MOVING)
#define HAS_CONSUMER (CONSUMER && (way == 0 || handover[0] == HANDED))

inline makeSlot() {
  if :: HAS_CONSUMER -> hasSlot[1 - way] = true; confirmed[1 - way] = wal[1 - way]; handover[way] = WAITING :: else fi
}

inline advanceSlot() {
  if :: HAS_CONSUMER -> confirmed[1 - way] = wal[1 - way]; newStart[way] = confirmed[1 - way]; oldEnd[way] = wal[way] :: else fi
}

/* The operator, and each `run`, `go-live` or `rollback` that the operator gives. */
active proctype Command() {
  byte ours, mark, refusals;
  bool held, standing, slot;

opening: /* becomeRunner */
  atomic { UNLOCKED -> connected = true };
  step(readFreeze(way));
  step(resume());
  step(standing = frozen(way); ours = deadline[way]);
  if
  :: sealed[way] -> goto switching
  :: !sealed[way] && standing && recorded[way] == ours -> held = true; goto merging
  :: else
  fi;
  step(phase[way] = SYNCING; recorded[way] = 0; marker[way] = 0; carried[way] = false);

  /* ready, and freeze. A freeze that a killed command left keeps its deadline. */
  if
  :: !standing ->
     step(!paused; makeSlot(); mergeUpTo(wal[way]); tell(DONE); held = true; lastDeadline++; ours = lastDeadline);
     if
     :: PGBOUNCER ->
        ask(NOTE_PAUSE, ours);
        step(brief(); if :: paused = true :: MISHAP; goto broken fi);
        step(!pooled)
     :: else
     fi
  :: else -> atomic { held = true; unwatched = unwatched || PGBOUNCER && !pause[way] }
  fi;
  ask(FREEZE, ours);
  step(!writing[way]);
  step(mark = wal[way]);
  step(phase[way] = RECORDED; recorded[way] = ours; marker[way] = mark; mark = 0);
  handOver;

merging: /* drain */
  step(mergeUpTo(marker[way]); phase[way] = MERGED);
  handOver;

  /* prove. Up to its look, a write can get past a guard that someone has disabled. */
  if :: skip :: atomic { MISHAP; wal[way]++; rows[way]++; acknowledged++ } fi;
  step(!writing[way]);
  step(mark = wal[way]);
  step(advanceSlot(); if :: way == 0 -> merged[1] = wal[1] :: else fi); /* The rollback's capture starts. */
  step(carried[way] = true);
  if
  :: mark > merged[way] -> step(carried[way] = false); goto refused
  :: else -> mark = 0
  fi;

  /* seal */
  ask(SEAL, ours);
  if :: !sealed[way] -> goto refused :: else fi;

switching: /* switchOver. It goes on even if Go Live cannot be recorded. */
  step(noteSeal(); ours = 0; standing = false);
  step(if :: phase[way] = LIVE :: MISHAP fi);
  if :: way == 1 -> step(!turn; deadline[0] = 0) :: else fi;
  step(route = 1 - way);
  step(if :: HAS_WATCHDOG || pause[way] -> paused = false :: else fi);
  step(pause[way] = 0);
  step(tell(DONE));
  step(switched[way] = true);

#if CONSUMER
  /* handOver. A crash can have set the new slot back. */
  if :: skip :: atomic { handover[way] == WAITING && MISHAP; confirmed[1 - way] = 0 } fi;
  if
  :: handover[way] == WAITING && phase[way] == LIVE && confirmed[way] >= oldEnd[way] -> step(handover[way] = MOVING)
  :: handover[way] == MOVING
  :: else -> goto ended
  fi;
  if
  :: reads == way ->
     step(running = false);
     step(origin = newStart[way]);
     step(reads = 1 - way; running = true)
  :: else
  fi;
  step(hasSlot[way] = false);
  step(handover[way] = HANDED);
#endif
  goto ended;

refused:
  atomic { refusals++; promise(finishes, refusals <= mishaps); connected = false };
  liftFreeze(way);

broken: /* Unless it was killed, it may lift the freeze on a connection of its own, and may try again. */
  atomic { connected = false; ours = 0; mark = 0; standing = false };
  if
  :: held ->
     liftFreeze(way);
     if :: resume() :: atomic { sealed[way] -> noteSeal() } :: skip fi
  :: skip
  fi;
  if :: goto opening :: skip fi;

ended:
  atomic { tell(KILLED); connected = false; held = false; ours = 0; standing = false };
  if
  :: !switched[way] || phase[way] != LIVE || PENDING(way) -> goto opening
  /* merge --follow, into the old source. */
  :: atomic {
       CONSUMER && way == 0 && sealed[0] && !PENDING(0) && merged[1] < wal[1] ->
       way = 1; mergeUpTo(wal[1]); way = 0
     };
     goto ended
  :: atomic { way == 0 && phase[0] == LIVE && handover[0] != MOVING && QUIET -> turnRound() }; goto opening
  :: operatorHasLeft = true
  fi
}

#if CONSUMER
/* A server sends only what lies past both the slot's position and the one that it is asked for. */
#define NEXT (origin > confirmed[reads] -> origin : confirmed[reads])
active proctype Subscriber() {
end:
  do
  :: d_step { running && hasSlot[reads] && NEXT < wal[reads] -> origin = NEXT + 1; got++ }
  :: d_step { running && hasSlot[reads] && confirmed[reads] < origin -> confirmed[reads] = origin }
  od
}
#endif

#define FOLLOWED (!PENDING(way) || !sealed[way]) && (handover[0] != STAYS || sealed[1])
#define EXACT (rows[IN_USE] == acknowledged)
#define ONE_WRITER (!sealed[0] || !writable(0) || !writable(1))
#define SERVED (!paused && writable(route) && route == IN_USE)
/* With no watchdog, it takes the command that `status` gives. So does a seal that a crash has torn. */
#define CUT_SHORT (sealed[way] && !switched[way] || sealed[0] && !switched[0] && route == 0)

active proctype Promises() {
  atomic {
    if
    :: !EXACT -> promise(exact, false)
    :: !ONE_WRITER -> promise(oneWriter, false)
    :: got > acknowledged -> promise(delivered, false)
    /* Nothing can move, so every deadline has passed. */
    :: timeout ->
       promise(finishes, operatorHasLeft);
       promise(delivered, !CONSUMER || !(FOLLOWED) || got == acknowledged);
       promise(released, !paused);
       promise(backByItself, SERVED || torn(way) || CUT_SHORT && (!PGBOUNCER || unwatched))
    fi
  }
}
