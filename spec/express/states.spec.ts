// Goes through each cell of the table in visit.ts. A cell with a transition is reached by a real request, which
// must take that transition and leave the lock as the new state promises. An empty cell must change nothing.
import { afterEach, expect, it, jest } from '@jest/globals';
import { exclusive, limited } from '../../lib/express/index.js';
import { TRANSITIONS, Visit } from '../../lib/express/visit.js';
import { KeyedMutex } from '../../lib/index.js';
import {
  type Client,
  elapse,
  fakeClock,
  manualHandlers,
  onEachExpress,
  settle,
  type Site,
} from './harness.js';

const GRACE = 50;
const HOLD_TIMEOUT = 1000;
const WAIT_TIMEOUT = 2000;

/**
 * One request, driven by words. The first words say how the route is built:
 *
 *   async, callback   a wrapper around such a handler
 *   around            the middleware form, around a wrapper with an async handler
 *   around-timed      the same, and the inner wrapper has a `holdTimeout`
 *   eager             a handler without a promise that acts in its own call: `eager-answer`, `eager-leave`
 *   busy              somebody else holds the lock
 *   session           middleware defers the end until `save`
 */
class Story {
  readonly locks = new KeyedMutex<string>();
  /** The transitions that the route's own visit has taken. */
  readonly taken: string[] = [];
  visit: Visit | undefined;
  private readonly handlers = manualHandlers();
  private client!: Client;
  private outsider: { release(): void } | undefined;
  private save: (() => void) | undefined;

  constructor(private readonly site: Site) {
    const { dispatch, run } = Visit.prototype;
    const meet = (visit: Visit) => void (this.visit ??= visit);
    jest.spyOn(Visit.prototype, 'run').mockImplementation(function (this: Visit) {
      meet(this);
      return run.call(this);
    });
    const record = (visit: Visit, event: string) => {
      if (visit !== this.visit) return;
      const next = TRANSITIONS[visit.state][event];
      if (next) this.taken.push(`${visit.state} + ${event} = ${next}`);
    };
    jest.spyOn(Visit.prototype, 'dispatch').mockImplementation(function (this: Visit, event) {
      record(this, event);
      dispatch.call(this, event);
    });
  }

  get isHeld() {
    return this.locks.size > 0 && !this.outsider;
  }

  async tell(text: string) {
    const words = text.split(' ');
    const has = (word: string) => words.includes(word);
    await this.build(has);
    this.client = await this.site.send();
    for (const word of words) {
      await this.actions[word]?.();
      await settle();
    }
  }

  private async build(has: (word: string) => boolean) {
    const { app } = this.site;
    const { locks, handlers } = this;
    const options = {
      locks,
      disconnectGrace: GRACE,
      holdTimeout: HOLD_TIMEOUT,
      timeout: WAIT_TIMEOUT,
    };
    if (has('busy')) this.outsider = await locks.lock('');
    if (has('session')) {
      app.use((_req, res: any, next) => {
        const { end } = res;
        res.end = () => (this.save = () => end.call(res));
        next();
      });
    }
    if (has('async')) app.use(exclusive(handlers.promising, options));
    if (has('callback')) app.use(exclusive(handlers.callbackStyle, options));
    if (has('around')) app.use(exclusive(options), limited(handlers.promising, { concurrency: 1 }));
    if (has('around-timed')) {
      app.use(exclusive(options), limited(handlers.promising, { concurrency: 1, holdTimeout: 10 }));
    }
    if (has('eager-answer')) app.use(exclusive((_req, res) => void res.end(), options));
    if (has('eager-leave')) {
      // Meeting a wrapper makes the request notice that its socket has been destroyed.
      app.use(
        exclusive((req, res, _next) => void (req.socket.destroy(), exclusive()(req, res, () => {})), options),
      );
    }
    // Neither of these answers, so that the stories decide when the response ends.
    app.use(() => {}).use((_error: unknown, _req: any, _res: any, _next: any) => {});
  }

  private readonly actions: Record<string, () => unknown> = {
    answer: () => this.handlers.calls[0]!.res.end(),
    resolve: () => this.handlers.calls[0]!.resolve(),
    reject: () => this.handlers.calls[0]!.reject(new Error('failed')),
    leave: () => this.client.drop(),
    flush: () => this.handlers.calls[0]!.res.flushHeaders(),
    innerTimeout: () => elapse(10),
    save: () => this.save!(),
    grace: () => elapse(GRACE),
    holdTimeout: () => elapse(HOLD_TIMEOUT),
    timeout: () => elapse(WAIT_TIMEOUT),
    free: () => {
      this.outsider!.release();
      this.outsider = undefined;
    },
    'leave-at-grant': () => {
      this.client.peer.destroy();
      this.actions.free!();
    },
  };
}

/** Each transition, a story that takes it, and whether the lock is held at the end of that story. */
const CELLS: [transition: string, story: string, lock: 'held' | 'free'][] = [
  ['queued + granted = running', 'async busy free', 'held'],
  ['queued + refused = refused', 'async busy timeout free', 'free'],
  ['queued + abandoned = cancelled', 'async busy leave free', 'free'],
  ['cancelled + granted = refused', 'async busy leave-at-grant', 'free'],
  ['cancelled + refused = refused', 'async busy leave free', 'free'],
  ['running + returned = callback', 'callback', 'held'],
  ['running + resolved = resolved', 'async resolve', 'held'],
  ['running + threw = saving', 'async reject', 'free'],
  ['running + answered = runningAnswered', 'async answer', 'held'],
  ['running + abandoned = runningAbandoned', 'async leave grace', 'held'],
  ['runningAnswered + returned = saving', 'eager-answer', 'free'],
  ['runningAnswered + resolved = saving', 'async answer resolve', 'free'],
  ['runningAnswered + threw = saving', 'async answer reject', 'free'],
  ['runningAbandoned + returned = grace', 'eager-leave', 'held'],
  ['runningAbandoned + resolved = saving', 'async leave resolve', 'free'],
  ['runningAbandoned + threw = saving', 'async leave reject', 'free'],
  ['runningAbandoned + answered = runningAnswered', 'async leave answer', 'held'],
  ['resolved + answered = saving', 'async resolve answer', 'free'],
  ['resolved + abandoned = saving', 'async resolve leave', 'free'],
  ['callback + answered = saving', 'callback answer', 'free'],
  ['callback + abandoned = grace', 'callback leave', 'held'],
  ['callback + innerStopped = resolved', 'around-timed flush innerTimeout resolve', 'held'],
  ['grace + answered = saving', 'callback leave answer', 'free'],
  ['grace + innerStopped = saving', 'around leave resolve', 'free'],
  ['grace + graceEnded = graceOver', 'around leave grace', 'held'],
  ['graceOver + answered = closing', 'around leave grace answer', 'held'],
  ['graceOver + innerPassedOn = grace', 'around leave grace reject', 'held'],
  ['graceOver + innerLeft = expired', 'callback leave grace', 'free'],
  ['saving + ended = closing', 'callback session answer save', 'free'],
  ['saving + graceEnded = closing', 'callback session answer leave grace', 'free'],
  ['saving + abandoned = saving', 'callback session answer holdTimeout', 'held'],
  ['saving + disconnected = saving', 'callback session answer leave', 'held'],
  ['closing + innerLeft = done', 'around answer resolve', 'free'],
];

/** A story that ends in each state. A lock refuses a cancelled wait at once, so that state is entered by hand. */
const STATES = {
  queued: 'async busy',
  cancelled: 'async busy',
  running: 'async',
  runningAnswered: 'async answer',
  runningAbandoned: 'async leave',
  resolved: 'async resolve',
  callback: 'callback',
  grace: 'callback leave',
  graceOver: 'around leave grace',
  saving: 'callback session answer',
  closing: 'around answer',
  refused: 'async busy timeout',
  done: 'callback answer',
  expired: 'callback leave grace',
};

const transitions = Object.entries(TRANSITIONS).flatMap(([state, row]) =>
  Object.entries(row).map(([event, next]) => ({ state, event, next })),
);
const EVENTS = [...new Set(transitions.map(({ event }) => event))];

afterEach(() => void jest.restoreAllMocks());

it('has a story for every transition and every state of the table', () => {
  const inTable = transitions.map(({ state, event, next }) => `${state} + ${event} = ${next}`);
  expect(CELLS.map(([transition]) => transition)).toEqual(inTable);
  expect(Object.keys(STATES)).toEqual(Object.keys(TRANSITIONS));
});

onEachExpress('the table of a visit', (newSite) => {
  it.each(CELLS)('%s, by "%s", leaves the lock %s', async (transition, text, lock) => {
    fakeClock();
    const story = new Story(newSite());
    await story.tell(text);
    expect(story.taken).toContain(transition);
    expect(story.isHeld ? 'held' : 'free').toBe(lock);
  });

  it.each(Object.entries(STATES))('ignores every other event in %s', async (state, text) => {
    fakeClock();
    const story = new Story(newSite());
    await story.tell(text);
    const visit = story.visit!;
    if (state === 'cancelled') visit.dispatch('abandoned');
    const before = { state, isHeld: story.isHeld, timers: jest.getTimerCount() };
    for (const event of EVENTS.filter((each) => !(each in TRANSITIONS[state]))) {
      visit.dispatch(event as any);
      await settle();
      const after = { state: visit.state, isHeld: story.isHeld, timers: jest.getTimerCount() };
      expect({ event, ...after }).toEqual({ event, ...before });
    }
  });
});
