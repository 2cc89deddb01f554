import type { Library, Scenario, Step } from './scenario.js';
import type { VirtualClock } from './virtual.js';
import { show, Task, World } from './world.js';

/**
 * When promise jobs run. With `'anywhere'`, running them is one more move, so that an ordering has both
 * steps that share a tick and steps that do not.
 */
export type Pace = 'after every step' | 'anywhere';

/** A task's next step is its index, and an abort is the name of the signal. */
type Move = number | string | typeof JOBS | typeof TIMER;
const JOBS = Symbol('promise jobs run');
const TIMER = Symbol('the next timer is due');
const MOST_RESCUES = 4;

/** A tick that is queued from a promise job runs once no promise job is left, however long their chains. */
const runJobs = () => new Promise((resolve) => process.nextTick(resolve));
const letter = (index: number) => String.fromCharCode(65 + index);

/** One run of a scenario, on the library and on the model in lockstep. The model says what can happen next. */
export class Ordering {
  private readonly real: World;
  private readonly model: World;
  private realSubject: unknown;
  private modelSubject: unknown;
  private readonly trace: [who: Move | undefined, what: string][] = [];

  constructor(
    private readonly scenario: Scenario,
    private readonly pace: Pace,
  ) {
    this.real = new World(scenario.roles);
    this.model = new World(scenario.roles);
  }

  /** The clock that the library must see during `run`. */
  get clock(): VirtualClock {
    return this.real.clock;
  }

  /** Throws, with a trace, at the first difference. `choose` picks one of `count` possible moves. */
  async run(library: Library, choose: (count: number) => number): Promise<void> {
    this.realSubject = this.scenario.real(library);
    this.modelSubject = this.scenario.model(this.model);
    for (let rescues = 0; ;) {
      const moves = this.moves();
      let yields = true;
      if (moves.length > 0) yields = this.make(moves[choose(moves.length)]!);
      else if (this.model.tasks.every((task) => task.pendingCalls === 0)) break;
      else if (rescues++ < MOST_RESCUES) this.rescue();
      else this.fail('The scenario leaves a task waiting, in the model too');
      this.compare();
      if (yields || this.pace === 'after every step') {
        await runJobs();
        this.model.hasJobs = false;
        this.trace.push([JOBS, JOBS.description!]);
        this.compare();
        this.checkLeftovers();
      }
    }
    await runJobs();
    this.compare();
    this.checkLeftovers();
  }

  private moves(): Move[] {
    const { tasks, signals, clock, hasJobs } = this.model;
    const moves: Move[] = hasJobs ? [JOBS] : [];
    for (let index = 0; index < tasks.length; index++) if (tasks[index]!.canStep) moves.push(index);
    for (const [name, { aborted }] of signals) {
      if (!aborted && tasks.some((task) => task.role.signal === name && !task.hasEnded)) moves.push(name);
    }
    if (clock.timers.length > 0) moves.push(TIMER);
    return moves;
  }

  /** Returns whether promise jobs must run next. */
  private make(move: Move): boolean {
    if (move === JOBS) return true;
    if (typeof move === 'number') {
      const step = this.model.tasks[move]!.nextStep!;
      this.trace.push([move, step.name]);
      this.model.tasks[move]!.perform(step, this.modelSubject);
      this.real.tasks[move]!.perform(step, this.realSubject);
      return step.yields === true;
    }
    if (typeof move === 'string') {
      this.trace.push([move, 'aborts']);
      const reason = { name: `reason of ${move}` };
      this.model.signals.get(move)!.abort(reason);
      this.real.signals.get(move)!.abort(reason);
      return false;
    }
    const { at } = this.model.clock.timers[0]!;
    // Stopping just short of the deadline shows a timer that rings early.
    if (at - 1 > this.model.clock.time) {
      this.advanceTo(at - 1);
      this.compare();
    }
    this.advanceTo(at);
    return false;
  }

  private advanceTo(time: number): void {
    this.trace.push([TIMER, `the clock reaches ${time} ms`]);
    this.model.clock.advanceTo(time);
    this.real.clock.advanceTo(time);
  }

  private rescue(): void {
    const step: Step<unknown> = this.scenario.rescue;
    this.trace.push([undefined, `at the end, ${step.name}`]);
    new Task(this.model, { steps: [step] }).perform(step, this.modelSubject);
    new Task(this.real, { steps: [step] }).perform(step, this.realSubject);
  }

  private compare(): void {
    const expected = this.scenario.state(this.modelSubject);
    const actual = this.scenario.state(this.realSubject);
    for (const name in expected)
      if (expected[name] !== actual[name]) this.differ(name, expected[name], actual[name]);
    for (let index = 0; index < this.model.tasks.length; index++) {
      const { outcomes, isInside, role } = this.model.tasks[index]!;
      const real = this.real.tasks[index]!;
      if (isInside !== real.isInside)
        this.differ(`${letter(index)} in its callback`, isInside, real.isInside);
      for (let call = 0; call < outcomes.length; call++) {
        if (outcomes[call] === real.outcomes[call]) continue;
        this.differ(`${letter(index)}'s ${role.steps[call]!.name}`, outcomes[call], real.outcomes[call]);
      }
    }
  }

  /** The model has a timer or a listener only for a pending wait, and the library may have no more. */
  private checkLeftovers(): void {
    if (this.real.clock.timers.length > 0 && this.model.clock.timers.length === 0)
      this.fail('A timer is left');
    for (const [name, { listeners }] of this.real.signals) {
      const allowed = Math.min(this.model.signals.get(name)!.listeners.length, 1);
      if (listeners.length > allowed) this.fail(`A listener is left on signal ${name}`);
    }
  }

  private differ(what: string, expected: unknown, actual: unknown): never {
    this.fail(`${what}: the model has ${show(expected)}, the library ${show(actual)}`);
  }

  private fail(problem: string): never {
    const cast = this.scenario.roles.map(({ steps, signal, options }, index) => {
      const suffix = signal || options ? ` ${show({ ...options, signal })}` : '';
      return `  ${letter(index)}: ${steps.map(({ name }) => name).join(', ')}${suffix}`;
    });
    const steps = this.trace.map(([who, what], index) => {
      const actor =
        typeof who === 'number' ? `${letter(who)}: ` : typeof who === 'string' ? `signal ${who} ` : '';
      return `${String(index + 1).padStart(4)}. ${actor}${what}`;
    });
    throw new Error([`In "${this.scenario.name}", with`, ...cast, 'after', ...steps, problem].join('\n'));
  }
}
