-- The demo shop. Every value is a hash of its row's number, so a size always gives the same data.

CREATE TEMPORARY MACRO chance(number, salt) AS hash(number * 32 + salt) / 18446744073709551616.0e0;
CREATE TEMPORARY MACRO below(number, salt, bound) AS floor(chance(number, salt) * bound)::INTEGER;
CREATE TEMPORARY MACRO one_of(number, salt, choices) AS
    choices[1 + below(number, salt, len(choices))];

CREATE TABLE customer (
    customer_id INTEGER PRIMARY KEY,
    region TEXT,
    plan TEXT,
    age INTEGER,
    newsletter BOOLEAN,
    renews_on DATE,
    churned BOOLEAN
);
CREATE TABLE product (product_id INTEGER PRIMARY KEY, category TEXT, price DECIMAL(8, 2));
CREATE TABLE purchase (
    purchase_id BIGINT $primary_key,
    customer_id INTEGER $references_customer,
    product_id INTEGER $references_product,
    purchased_on DATE,
    quantity INTEGER,
    returned BOOLEAN
);
CREATE TABLE ticket (
    ticket_id INTEGER PRIMARY KEY,
    customer_id INTEGER REFERENCES customer (customer_id),
    opened_on DATE,
    topic TEXT,
    resolved BOOLEAN
);

INSERT INTO product
SELECT
    n + 1,
    CASE WHEN n < 10 THEN 'coffee' ELSE one_of(n, 0, ['books', 'garden', 'kitchen', 'toys']) END,
    round(3 + 90 * pow(chance(n, 1), 2), 2)
FROM range(200) AS numbers(n);

-- Three wholesalers make 3% of all purchases, and a few products sell far more than the rest.
-- Returns and coffee are as common per customer at any size, so the planted rules stay alike.
CREATE TEMPORARY VIEW made_purchase AS
SELECT
    n + 1 AS purchase_id,
    1 + below(n, 2, CASE WHEN chance(n, 3) < 0.03 THEN 3 ELSE $customers END) AS customer_id,
    CASE
        WHEN chance(n, 4) < 0.45 * $customers / $rows THEN 1 + below(n, 5, 10)
        ELSE 11 + floor(190 * pow(chance(n, 5), 3))::INTEGER
    END AS product_id,
    DATE '2023-01-01' + below(n, 6, 1096) AS purchased_on,
    1 + floor(4 * pow(chance(n, 7), 3))::INTEGER AS quantity,
    chance(n, 8) < 0.9 * $customers / $rows AS returned
FROM range($rows) AS numbers(n);

CREATE TEMPORARY VIEW made_ticket AS
SELECT
    n + 1 AS ticket_id,
    1 + below(n, 9, $customers) AS customer_id,
    DATE '2023-01-01' + below(n, 10, 1096) AS opened_on,
    one_of(n, 11, ['billing', 'delivery', 'quality', 'website']) AS topic,
    chance(n, 12) < 0.6 AS resolved
FROM range(2 * $customers) AS numbers(n);

-- The planted rules add to the log-odds of churning. They see only what precedes the renewal.
-- The last customers have yet to decide.
INSERT INTO customer
WITH person AS (
    SELECT
        n + 1 AS customer_id,
        one_of(n, 13, ['north', 'south', 'east', 'west']) AS region,
        one_of(n, 14, ['monthly', 'monthly', 'quarterly', 'annual']) AS plan,
        CASE WHEN chance(n, 15) > 0.05 THEN 18 + below(n, 16, 60) END AS age,
        chance(n, 17) < 0.4 AS newsletter,
        DATE '2025-07-01' + below(n, 18, 184) AS renews_on
    FROM range($customers) AS numbers(n)
),
bought AS (
    SELECT customer_id, count_if(returned) >= 2 AS returns, bool_or(product_id <= 10) AS coffee
    FROM made_purchase JOIN person USING (customer_id)
    WHERE purchased_on < renews_on AND (returned OR product_id <= 10)
    GROUP BY customer_id
),
complained AS (
    SELECT DISTINCT customer_id, TRUE AS billing
    FROM made_ticket JOIN person USING (customer_id)
    WHERE opened_on < renews_on AND topic = 'billing' AND NOT resolved
)
SELECT
    person.*,
    CASE WHEN customer_id <= 0.98 * $customers THEN chance(customer_id, 19) < 1 / (1 + exp(
        2.0
        - 3.5 * coalesce(billing, FALSE)::INTEGER
        - 3.0 * coalesce(returns, FALSE)::INTEGER
        + 2.0 * coalesce(coffee, FALSE)::INTEGER
        + 2.0 * (plan = 'annual')::INTEGER
    )) END
FROM person LEFT JOIN bought USING (customer_id) LEFT JOIN complained USING (customer_id)
ORDER BY customer_id;

INSERT INTO purchase SELECT * FROM made_purchase;
INSERT INTO ticket SELECT * FROM made_ticket;
COMMENT ON TABLE purchase IS '$mark';
