export type Decision =
  | { outcome: "commit"; /** Each participant's transaction id. */ prepared: Record<string, string> }
  | { outcome: "rollback" };

/**
 * What a coordinator must remember through a crash. A write has to be durable before its promise resolves.
 * `@graphql-tx/client/file-log` has one on the file system; a database table does as well.
 */
export interface DecisionLog {
  /** Records that these participants are about to be asked to prepare. */
  begin(id: string, participants: string[]): Promise<void>;
  /**
   * Records the decision unless there is one already, atomically, and returns the one that stands.
   * For an id that is not in the log, that is a rollback.
   */
  decide(id: string, decision: Decision): Promise<Decision>;
  /** The ids that were begun and not yet forgotten. */
  unfinished(): Promise<string[]>;
  /** As given to `begin`, or none if the id is not in the log. */
  participants(id: string): Promise<string[]>;
  /** Called once every participant has the decision. It need not be durable. */
  forget(id: string): Promise<void>;
}
