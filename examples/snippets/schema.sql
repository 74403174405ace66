CREATE TABLE account (
    id      integer PRIMARY KEY,
    balance integer NOT NULL CONSTRAINT enough_money CHECK (balance >= 0)
);

INSERT INTO account VALUES (1, 100), (2, 100);
