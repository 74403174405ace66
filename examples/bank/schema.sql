create table account (
    id int primary key,
    owner text not null,
    balance int not null check (balance >= 0)
);

create table transfer (
    id int generated always as identity primary key,
    from_id int not null references account,
    to_id int not null references account,
    amount int not null check (amount > 0),
    made_at timestamptz not null default now()
);

insert into account values (1, 'Ada', 100), (2, 'Grace', 100);
